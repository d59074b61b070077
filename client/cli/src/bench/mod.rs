//! `bench`: a load generator for a running cluster.

mod load;
mod tally;

use std::{mem, time::Duration};

use anyhow::{Result, bail};
use bytesize::ByteSize;
use futures_util::future::join_all;
use tokio::task::JoinSet;
use trunkline_client::{Client, Disposition};
use trunkline_proto::v1::Failure;

use self::load::Load;
use crate::{
    Connect, Signals, Usage, duration,
    output::{self, Format, note},
};

pub(crate) const EXAMPLES: &str = "\
Examples:
  trunkline bench                                    calls, through one node
  trunkline bench --in-flight 1                      latency, with no queueing
  trunkline bench --worker-server 127.0.0.1:7401     across a trunk
  trunkline bench --one-way --in-flight 4096
  trunkline bench upper --count 1000 --in-flight 8   a service of your own

It exits with 1 if any message fails, or any reply is wrong.";

#[derive(clap::Args)]
pub struct Bench {
    /// Send to this address, and attach no workers
    #[arg(value_name = "ADDR", value_parser = crate::verbs::address)]
    to: Option<String>,
    /// Check that ADDR answers each call with its body, as the command's own workers must
    #[arg(long, requires = "to", conflicts_with = "one_way")]
    expect_echo: bool,
    /// Attach one worker at each of these nodes [default: one, through --server]
    #[arg(long, value_name = "ADDR[,ADDR...]", value_delimiter = ',', conflicts_with = "to")]
    worker_server: Vec<String>,
    /// Send one-way messages, and time each until a process has taken it
    #[arg(long)]
    one_way: bool,
    /// The size of each body, which is one line of text
    #[arg(long, default_value = "128", value_parser = size)]
    size: usize,
    /// How many messages to keep on their way
    #[arg(long, value_name = "N", default_value_t = 256)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100_000))]
    in_flight: u32,
    /// Send for this long
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration::timeout)]
    duration: Duration,
    /// Send this many messages, however long it takes
    #[arg(long, value_name = "N", conflicts_with = "duration")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Give up on a message after this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration::timeout)]
    timeout: Duration,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

/// Every message in flight is held here, so a slip of the finger could take all the memory.
const IN_FLIGHT_BYTES_MAX: usize = 1 << 30;

fn size(text: &str) -> Result<usize, &'static str> {
    let bytes = text.parse::<ByteSize>().ok().and_then(|size| size.0.try_into().ok());
    bytes.ok_or("write a size such as 128 or 64KiB")
}

impl Bench {
    pub(crate) async fn run(self) -> Result<()> {
        if self.size.saturating_mul(self.in_flight as usize) > IN_FLIGHT_BYTES_MAX {
            bail!(Usage("--size times --in-flight is over 1 GiB; lower either".into()));
        }
        let client = self.connect.client().await?;
        let limit = client.max_body_bytes();
        if self.size > limit {
            let why = format!("the node takes bodies of up to {limit} bytes; lower --size");
            bail!(Failure::refused(Disposition::MessageTooLong, why));
        }
        let mut workers = Workers::default();
        let to = match &self.to {
            Some(to) => to.clone(),
            None => self.attach(&mut workers).await?,
        };
        let load = Load {
            check_echo: self.expect_echo || self.to.is_none(),
            to,
            one_way: self.one_way,
            size: self.size,
            in_flight: self.in_flight as usize,
            count: self.count,
            duration: self.duration,
            timeout: self.timeout,
        };
        note(format!("{} from {}{}", load.describe(), client.node(), workers.describe()));

        let tally = load.run(&client, &mut Signals::catch()?).await?;
        workers.close().await;
        match self.format.is_json() {
            true => output::line(format!("{:#}", tally.json(&load))).await?,
            false => output::write(tally.text(&load)).await?,
        }
        tally.verdict()
    }

    /// Attaches echo workers under a class that nobody else uses, and gives its name.
    async fn attach(&self, workers: &mut Workers) -> Result<String> {
        let class = format!("bench-{:08x}", uuid::Uuid::new_v4().as_fields().0);
        let mut places: Vec<_> = self.worker_server.iter().map(|at| self.connect.at(at)).collect();
        if places.is_empty() {
            places.push(self.connect.clone());
        }
        for place in places {
            let client = place.client().await?;
            // A one-way message may still hold its slot when its sender sends the next.
            let process = client.materialize(&class).slots(2 * self.in_flight).await?;
            workers.clients.push(client);
            workers.tasks.spawn(async move {
                while let Some(mut request) = process.next().await {
                    let body = mem::take(&mut request.body);
                    request.reply(body);
                }
            });
        }
        Ok(class)
    }
}

#[derive(Default)]
struct Workers {
    clients: Vec<Client>,
    tasks: JoinSet<()>,
}

impl Workers {
    fn describe(&self) -> String {
        let nodes: Vec<_> = self.clients.iter().map(Client::node).collect();
        if nodes.is_empty() { String::new() } else { format!(", served at {}", nodes.join(", ")) }
    }

    /// Detaches in good order, unless a node is too slow to be worth the wait.
    async fn close(self) {
        let closed = join_all(self.clients.iter().map(Client::close));
        let _ = tokio::time::timeout(Duration::from_secs(1), closed).await;
    }
}
