//! Obeys a script with the Rust library, as `puppet.py` does with Python's.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, bail};
use futures_util::future::try_join_all;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    sync::watch,
    task::JoinSet,
};
use trunkline_client::{Client, Error, Options, Process, Request, Restored};

async fn answer(client: Client, mut request: Request) -> Result<()> {
    if request.is_connection() {
        let connection = request.accept().await?;
        tokio::io::copy(&mut &connection, &mut &connection).await?;
        return Ok(connection.close().await?);
    }
    let (text, attempt) =
        (String::from_utf8(request.body.to_vec())?, request.audit().map(|audit| audit.attempt));
    let reply = match text.splitn(3, ':').collect::<Vec<_>>()[..] {
        ["fail"] => Err("out of ink"),
        ["hang"] => {
            println!("hanging");
            request.cancelled().await;
            println!("cancelled");
            Err("cancelled")
        }
        ["flaky"] if attempt == Some(1) => Err("not yet"),
        ["flaky"] => {
            request.extend_lease(Duration::from_secs(60));
            Ok(format!("attempt-{}", attempt.unwrap_or(0)))
        }
        ["who"] => Ok(request.user().into()),
        ["header", name] => Ok(request.headers[name].clone()),
        ["relay", to, rest] => {
            let context =
                request.headers.clone().into_iter().filter(|(name, _)| name == "traceparent");
            Ok(String::from_utf8(
                client.call(to, rest.to_owned()).headers(context).await?.body.into(),
            )?)
        }
        _ => Ok(text),
    };
    match reply {
        Ok(text) if request.is_one_way() => println!("took {text}"),
        Ok(text) => request.reply(text),
        Err(why) => request.fail(why),
    }
    Ok(())
}

async fn serve(client: &Client, process: Process) -> Result<String> {
    process.arm_alarms(true);
    // The node takes frames in order, so by this answer it has heard that.
    client.materialize("").await?.stop().await;
    println!("ok {}", process.name());
    let (mut working, mut alarm) =
        (JoinSet::new(), Some(Box::pin(process.receive_alarm().into_future())));
    loop {
        tokio::select! {
            request = process.next() => match request {
                Some(request) => drop(working.spawn(answer(client.clone(), request))),
                None => break,
            },
            Some(alarm_heard) = async { Some(alarm.as_mut()?.await) }, if alarm.is_some() => {
                alarm_heard.into_iter().for_each(|heard| println!("alarm {}", heard.code));
                alarm = None;
            }
        }
    }
    working.join_all().await;
    process.stop().await;
    process.failure().map_or(Ok("finished".into()), |error| Err(error.into()))
}

async fn obey(client: Client, line: String, mut stop: watch::Receiver<bool>) -> Result<String> {
    Ok(match line.split_whitespace().collect::<Vec<_>>()[..] {
        ["serve", name, slots] => {
            serve(&client, client.materialize(name).slots(slots.parse()?).open_inbox().await?)
                .await?
        }
        ["call", to, body, ref options @ ..] => {
            let mut terms: BTreeMap<_, _> =
                options.iter().filter_map(|pair| pair.split_once('=')).collect();
            let timeout =
                Duration::from_millis(terms.remove("timeout").unwrap_or("30000").parse()?);
            let call = client
                .call(to, body.to_owned())
                .timeout(timeout)
                .retry(terms.remove("retry").unwrap_or("0").parse()?);
            let call = if terms.remove("no_wait").is_some() { call.no_wait() } else { call };
            String::from_utf8(
                call.headers(terms.into_iter().map(|(key, value)| (key.into(), value.into())))
                    .await?
                    .body
                    .into(),
            )?
        }
        ["abandon", to, body] => {
            let _call = client.call(to, body.to_owned()).start();
            stop.wait_for(|stop| *stop).await?;
            "abandoned".into()
        }
        ["send", to, body, ref id @ ..] => {
            let receipt =
                id.iter().fold(client.send(to, body.to_owned()), |send, id| send.id(*id)).await?;
            receipt.sequence().map_or_else(
                || receipt.process().into(),
                |n| format!("{n} {}", receipt.is_repeated()),
            )
        }
        ["large", to, size] => {
            client.call(to, vec![b'x'; size.parse()?]).await?.body.len().to_string()
        }
        ["alarm", to, code] => client.alarm(to, code.parse()?).await.map(|_| "alarmed")?.into(),
        ["stream", to, size] => {
            let (data, mut echo) =
                (Vec::from_iter(0..251u8).repeat(size.parse::<usize>()? / 251), Vec::new());
            let connection = client.connect_to(to).await?;
            let (mut reader, mut writer) = connection.split();
            tokio::try_join!(
                async { writer.write_all(&data).await.and(writer.shutdown().await) },
                reader.read_to_end(&mut echo)
            )?;
            connection.close().await?;
            (echo == data).to_string()
        }
        ["replay", name, after] => {
            let (mut replay, mut all) = (client.replay(name).after(after.parse()?), Vec::new());
            while let Some(Restored::Replayed(entry)) = replay.next().await? {
                all.push(format!("{}={}", entry.sequence, String::from_utf8_lossy(&entry.body)));
            }
            all.join(" ")
        }
        ["load", how, to] => {
            let caller = async |_| {
                let mut count = 0;
                while !*stop.borrow() {
                    if how == "call" {
                        client.call(to, "x").await.map(drop)?
                    } else {
                        client.send(to, "x").await.map(drop)?
                    }
                    count += 1;
                    if count % 100 == 0 {
                        println!("going");
                    }
                }
                anyhow::Ok(count)
            };
            try_join_all([0, 1, 2, 3].map(&caller)).await?.iter().sum::<u64>().to_string()
        }
        ["node"] => client.node(),
        _ => bail!("there is no such order: {line}"),
    })
}

fn report(result: Result<String>) {
    match result.map_err(anyhow::Error::downcast::<Error>) {
        Ok(text) => println!("ok {text}"),
        Err(Ok(error)) => println!(
            "error {} {} {}",
            error.disposition().name(),
            error.delivered().name(),
            error.message()
        ),
        Err(Err(other)) => println!("broken {other:#}"),
    }
}

async fn play() -> Result<String> {
    let (client, stop) = (Options::from_env()?.connect().await?, watch::Sender::new(false));
    println!("ready");
    let (mut lines, orders) =
        (BufReader::new(tokio::io::stdin()).lines(), tokio::task::LocalSet::new());
    let reading = async {
        while let Some(line) = lines.next_line().await.context("cannot read the script")? {
            if line == "stop" {
                stop.send_replace(true);
            } else {
                let order = obey(client.clone(), line, stop.subscribe());
                orders.spawn_local(async { report(order.await) });
            }
        }
        Ok("ended".into())
    };
    orders.run_until(reading).await
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    report(play().await);
}
