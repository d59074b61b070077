//! `demo`: a guided run on a throwaway cluster. Whatever it says, it has checked or measured.

use std::{
    cell::Cell,
    collections::BTreeMap,
    env,
    fmt::Display,
    fs,
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::future::try_join_all;
use nix::sys::signal::Signal;
use trunkline_cli::Signals;
use trunkline_client::Client;
use trunkline_proto::name::SpecificName;

use super::{cluster::Cluster, process::trunkline};

#[derive(clap::Args)]
#[command(after_help = "It uses free ports and a temporary directory, and saves no context.")]
pub(crate) struct Demo;

impl Demo {
    pub(crate) async fn run(self) -> Result<()> {
        let mut signals = Signals::catch()?;
        let dir = env::temp_dir().join(format!("trunkline-demo-{}", uuid::Uuid::new_v4().simple()));
        fs::DirBuilder::new().mode(0o700).create(&dir).with_context(|| {
            format!("cannot make {} (TMPDIR names another place)", dir.display())
        })?;
        let outcome = async {
            let mut cluster = Cluster::prepare(&dir, Some(3), 0)?;
            let outcome = tokio::select! {
                biased;
                () = signals.next() => Err(anyhow!("the demo was interrupted")),
                outcome = tour(&mut cluster) => outcome.context("the demo failed"),
            };
            cluster.stop(&mut signals).await;
            outcome
        };
        let outcome = outcome.await;
        let removed = fs::remove_dir_all(&dir);
        outcome.and(removed.with_context(|| format!("cannot remove {}", dir.display())))?;
        say("\nThe nodes are stopped and their files removed.");
        say("For a cluster that stays up, run `trunkline dev`.");
        Ok(())
    }
}

async fn tour(cluster: &mut Cluster) -> Result<()> {
    say("Trunkline lets any program call any other by name, anywhere in a cluster.");
    start(cluster).await?;
    start_on_demand(cluster).await?;
    spread(cluster).await?;
    kill_the_leader(cluster).await?;
    trace(cluster).await
}

async fn trace(cluster: &Cluster) -> Result<()> {
    say("\n5. Ask where a call spent its time.");
    let far = &cluster.nodes.last().context("no node is left")?.name;
    run(cluster, &["class", "add", "nap", "--on", far, "--", "sh", "-c", "sleep 0.02; cat"])
        .await?;
    run(cluster, &["call", "nap", "hello"]).await?;
    let waterfall = run(cluster, &["trace", "--last", "--class", "nap"]).await?;
    ensure!(waterfall.contains("process nap"), "the trace lacks the worker's span");
    Ok(())
}

async fn start(cluster: &mut Cluster) -> Result<()> {
    say("\n1. Start three nodes, each a process of its own.");
    let began = Instant::now();
    cluster.start().await?;
    let took = ms(began.elapsed());
    for node in &cluster.nodes {
        detail(format!("{} is process {}, at {}", node.name, node.pid, node.addresses.listen));
    }
    let leader = &cluster.nodes[cluster.leader().await?].name;
    detail(format!("They formed a cluster in {took}. {leader} is its leader."));
    Ok(())
}

async fn start_on_demand(cluster: &Cluster) -> Result<()> {
    say("\n2. Give an ordinary command a name, and call it on another node.");
    run(cluster, &["class", "add", "upper", "--", "tr", "a-z", "A-Z"]).await?;
    let admin = cluster.admin()?;
    let before = admin.processes("upper", false).await?.processes;
    ensure!(before.is_empty(), "a worker was running before any call");
    let reply = run(cluster, &["call", "upper@n3", "hello"]).await?;
    ensure!(reply == "HELLO", "the reply was {reply:?}");
    let after = admin.processes("upper", false).await?.processes;
    let worker = after.iter().find(|process| process.launched && process.node == "n3");
    let worker = &worker.context("n3 lists no worker that it started")?.name;
    let entry = admin.status(true).await?.node;
    detail(format!("No worker was running. The call went in at {entry}, and n3 started {worker}."));
    Ok(())
}

async fn spread(cluster: &Cluster) -> Result<()> {
    const CALLS: u32 = 24;
    const WORK: Duration = Duration::from_millis(200);
    say("\n3. Make many calls at once. Each goes to whichever worker is free, on any node.");
    let script = format!("sleep {}; cat", WORK.as_secs_f32());
    run(cluster, &["class", "add", "slow", "--max", "2", "--", "sh", "-c", &script]).await?;
    let client = cluster.options(0)?.connect().await?;
    let began = Instant::now();
    let call = async |n: u32| {
        let reply = client.call("slow", n.to_string()).await?;
        ensure!(reply.body == n.to_string(), "call {n} got the reply {:?}", reply.body);
        Ok(reply.process)
    };
    let workers = try_join_all((0..CALLS).map(call)).await?;
    let (took, shares) = (ms(began.elapsed()), by_node(&workers)?);
    ensure!(shares.len() > 1, "one node answered every call");
    detail(format!("{CALLS} calls through {} were answered: {}.", client.node(), list(&shares)));
    detail(format!("That took {took}, for {} of work.", ms(WORK * CALLS)));
    client.close().await;
    Ok(())
}

async fn kill_the_leader(cluster: &mut Cluster) -> Result<()> {
    say("\n4. Kill the leader, under a client that is connected to it.");
    let leader = cluster.leader().await?;
    let client = cluster.options(leader)?.connect().await?;
    let mut victim = cluster.nodes.remove(leader);
    ensure!(client.node() == victim.name, "the client did not connect to the leader");
    detail(format!("$ kill -9 {}", victim.pid));
    victim.signal(Signal::SIGKILL);
    let killed = Instant::now();
    victim.exit().await?;

    let written = Cell::new(false);
    let write = async {
        run(cluster, &["class", "add", "count", "--", "wc", "-c"]).await?;
        written.set(true);
        Ok(killed.elapsed())
    };
    let (write, (workers, slowest)) = tokio::try_join!(write, keep_calling(&client, &written))?;
    let successor = &cluster.nodes[cluster.leader().await?].name;
    detail(format!("That change was stored {} after the kill; {successor} now leads.", ms(write)));
    detail(format!(
        "Meanwhile the client moved from {} to {} and went on calling, with retries allowed.",
        victim.name,
        client.node()
    ));
    let (calls, shares) = (workers.len(), list(&by_node(&workers)?));
    detail(format!(
        "All {calls} calls were answered ({shares}); the slowest took {}.",
        ms(slowest)
    ));
    client.close().await;
    let reply = run(cluster, &["call", "count", "hello"]).await?;
    ensure!(reply.trim() == "5", "the reply was {reply:?}");
    Ok(())
}

/// Calls until `enough`, and gives who answered each call and the longest that one took.
async fn keep_calling(client: &Client, enough: &Cell<bool>) -> Result<(Vec<String>, Duration)> {
    let (mut workers, mut slowest) = (Vec::new(), Duration::ZERO);
    while !enough.get() || workers.len() < 20 {
        let began = Instant::now();
        let reply = client.call("upper", "still here").retry(3).await?;
        ensure!(reply.body == "STILL HERE", "the reply was {:?}", reply.body);
        slowest = slowest.max(began.elapsed());
        workers.push(reply.process);
    }
    Ok((workers, slowest))
}

/// Runs this command as a user would, and shows it with its output.
async fn run(cluster: &Cluster, arguments: &[&str]) -> Result<String> {
    let quote = |word: &&str| if word.contains(' ') { format!("'{word}'") } else { (*word).into() };
    let line = arguments.iter().map(quote).collect::<Vec<String>>().join(" ");
    detail(format!("$ trunkline {line}"));
    let mut command = trunkline()?;
    command.env("TRUNKLINE_SERVER", cluster.servers().join(",")).env("TRUNKLINE_KEY", &cluster.key);
    let output = command.args(arguments).output().await?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`trunkline {line}` said: {complaint}");
    let printed = String::from_utf8(output.stdout)?;
    printed.lines().for_each(detail);
    Ok(printed)
}

fn by_node(workers: &[String]) -> Result<BTreeMap<String, usize>> {
    let mut shares = BTreeMap::new();
    for worker in workers {
        *shares.entry(worker.parse::<SpecificName>()?.node).or_default() += 1;
    }
    Ok(shares)
}

fn list(shares: &BTreeMap<String, usize>) -> String {
    shares.iter().map(|(node, calls)| format!("{calls} on {node}")).collect::<Vec<_>>().join(", ")
}

fn ms(time: Duration) -> String {
    format!("{} ms", time.as_millis())
}

fn say(text: impl Display) {
    // The cluster must be cleaned up even if nobody reads on.
    let _ = writeln!(io::stdout(), "{text}");
}

fn detail(text: impl Display) {
    say(format_args!("   {text}"));
}
