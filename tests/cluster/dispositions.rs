//! Refusals that follow from an address or from the tables, through the library and the command.
//! The other dispositions are tested beside the primitives that give them.

use trunkline_client::{Delivered, Disposition::*};
use trunkline_proto::v1::{self as api, client_frame::Kind};

use crate::harness::*;

#[tokio::test]
async fn each_refusal_names_its_cause_and_says_whether_to_retry() {
    let cluster = Cluster::with(2, "--no-launch").await;
    let tables = "[lid.off]\nnodes = ['n2']\nenabled = false\n\
                  [class.closed]\ncommand = ['cat']\nenabled = false\n\
                  [class.unstartable]\ncommand = ['cat']";
    cluster[1].run("apply -f -").stdin(tables).await.ok();
    let busy = cluster[2].attach("busy", 0).await;
    let name = parts(&busy.name());
    let (incarnation, instance) = (name.incarnation, name.instance);
    for node in &cluster.nodes {
        let client = node.client().await;
        for (address, disposition, retryable, cause) in [
            ("nobody", BadGenericName, false, "nobody"),
            ("busy@n9", BadHost, false, "n9"),
            ("busy@n9/1/1", BadHost, false, "n9"),
            (&format!("busy@n2/{}/{instance}", incarnation - 1), BadIncarnation, false, "n2"),
            (&format!("busy@n2/{}/{instance}", incarnation + 1), BadIncarnation, false, "n2"),
            (&format!("busy@n2/{incarnation}/999999"), BadInstance, false, "not attached"),
            (&format!("other@n2/{incarnation}/{instance}"), BadInstance, false, "not attached"),
            ("busy@off", LidDisabled, false, "lid enable off"),
            ("closed", ClassDisabled, false, "class enable closed"),
            ("unstartable", NoResourcesToStart, true, "--no-launch"),
            ("busy", TimeoutExceeded, true, "no slot"),
        ] {
            // Only what waits gets a short deadline, which a slow round trip could beat.
            let timeout = if retryable { BRIEFLY } else { PATIENCE };
            let (call, send, connect, command) = tokio::join!(
                client.call(address, "").timeout(timeout).start(),
                client.send(address, "").timeout(timeout).start(),
                client.connect_to(address).timeout(timeout).start(),
                node.run(&format!("call {address} x --timeout {timeout:?}")).into_future(),
            );
            for result in [call.map(drop), send.map(drop), connect.map(drop)] {
                assert_eq!(refused(result, disposition).is_retryable(), retryable, "{address}");
            }
            command.fails(3, &[&format!("error: {}: ", disposition.name()), cause]);
        }
    }
}

#[tokio::test]
async fn a_bad_name_of_ones_own_is_refused() {
    let cluster = Cluster::of(1).await;
    let client = cluster[1].client().await;
    for class in ["client", "two words", &"x".repeat(128)] {
        refused(client.materialize(class).await, MyProcessNameBad);
    }
    client.materialize("x".repeat(127)).await.unwrap();
    refused(client.call("not@a@name", "").await, BadGenericName);
    let usage = cluster[1].run("call not@a@name x").await;
    assert_eq!(usage.code, Some(2), "{}", usage.stderr);

    let mut raw = Raw::attach(&cluster[1]).await;
    raw.send(Kind::Send(api::Send { process: 7, to: "any".into(), ..Default::default() })).await;
    refused(raw.result().await, MyProcessNameBad);
}

#[tokio::test]
async fn disabling_refuses_waiting_work_and_lets_running_work_end() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("desk", 1).await);
        there.run("class add desk").await.ok();
        there.run(&format!("lid add spot --replace {}", there.name)).await.ok();
        for (table, name, disposition) in
            [("class", "desk", ClassDisabled), ("lid", "spot", LidDisabled)]
        {
            let running = caller.call("desk@spot", "").start();
            let request = next(&worker).await;
            let waiting = caller.call("desk@spot", "").start();
            there.run(&format!("{table} disable {name}")).await.ok();
            refused(waiting.await, disposition);
            request.reply("finished");
            assert_eq!(running.await.unwrap().body, "finished");
            there.run(&format!("{table} enable {name}")).await.ok();
        }
    })
    .await;
}

#[tokio::test]
async fn a_handler_that_fails_or_panics_fails_that_call_alone() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("halve", 1).await);
        let serving = worker.run(async |request: trunkline_client::Request| {
            let number: u32 = str::from_utf8(&request.body)?.parse()?;
            assert!(number.is_multiple_of(2), "it is odd");
            Ok((number / 2).to_string())
        });
        let calling = async {
            for (body, words) in [("ten", "invalid digit"), ("7", "it is odd")] {
                let error = failed(caller.call("halve", body).await, WorkerFailed, Delivered::Yes);
                mentions(&error, &[&worker.name(), words]);
                assert!(!error.is_retryable());
            }
            assert_eq!(caller.call("halve", "10").await.unwrap().body, "5");
            worker.terminate("the test is over");
        };
        soon(async { tokio::join!(serving, calling) }).await.0.unwrap();
    })
    .await;
}
