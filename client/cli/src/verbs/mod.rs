//! The verbs, with the help that introduces each.

mod accounting;
mod backup;
mod convert;
mod debug;
mod file;
mod health;
mod inspect;
mod job;
mod journal;
mod lines;
mod member;
mod message;
mod nad;
mod operations;
mod pipe;
mod queue;
mod remote;
mod rows;
mod serve;
mod station;
mod tables;
mod top;
mod trace;
mod user;

use trunkline_proto::name::{Address, BadName};

/// The verbs that talk to a running cluster.
#[derive(clap::Subcommand)]
#[non_exhaustive]
pub enum Verb {
    /// Call a service by name, and print its reply
    ///
    /// The request goes to a process of the class that is free, on any node. If none is free, the
    /// cluster starts one, or the request waits its turn. Ctrl-C withdraws it.
    #[command(after_help = "\
Examples:
  trunkline call upper hello                    any process of the class upper
  trunkline call upper@n2 hello                 only on the node, or group of nodes, n2
  trunkline call upper@n2/7/31 hello            one process, as `trunkline ps` names it
  trunkline call resize < in.png > out.png      any bytes, both ways

Exit codes:
  0  answered
  1  the worker ran and reported failure
  2  bad usage
  3  refused, and certainly not delivered
  4  no result, and the work may have run")]
    Call(message::Call),

    /// Send a one-way message, and print the name of the process that took it
    ///
    /// If the class is audited, it prints the message's sequence number, once a quorum has stored it.
    #[command(after_help = "\
Examples:
  trunkline send mailer 'build 41 is done'
  trunkline send orders 'tea' --id order-17 --order-key ann
  trunkline send indexer --lines < urls.txt
  trunkline send ledger@n2/7/31 --lines --sequenced < entries.txt

Exit codes are those of `trunkline call`.")]
    Send(message::Send),

    /// Answer calls to a class with a command, from here
    ///
    /// Each request is the command's standard input, and its standard output is the reply. The
    /// first line printed is this worker's own name. It outlasts restarts of the nodes. Ctrl-C or
    /// SIGTERM lets the work in hand finish, and a second one stops at once.
    #[command(after_help = "\
Examples:
  trunkline serve upper -- tr a-z A-Z
  trunkline serve squeeze --slots 8 -- gzip
  trunkline serve sums --lines -- bc -l")]
    Serve(serve::Serve),

    /// Send a process an alarm: a number that overtakes its queued messages
    #[command(after_help = "Example:\n  trunkline alarm upper@n2/7/31 -1")]
    Alarm(message::Alarm),

    /// Join standard input and output to a two-way stream with a service
    #[command(after_help = "Example:\n  tar c photos | trunkline connect squeeze > photos.tar.gz")]
    Connect(pipe::Join),

    /// Listen on a local TCP port, and join each connection to a service
    #[command(after_help = "\
Examples:
  trunkline forward 8080 web        then open http://localhost:8080
  trunkline forward 0 web@n2        any free port; its address is printed")]
    Forward(pipe::Forward),

    /// Put the cluster under load, and print rates and latencies
    ///
    /// With no ADDR, it attaches echo workers under a new class, and checks every reply. They share
    /// its one thread; to load a large cluster, run several of these. Ctrl-C ends the run early.
    #[command(after_help = crate::bench::EXAMPLES)]
    Bench(crate::bench::Bench),

    /// Show the nodes, and whether enough of them are up to change the tables
    #[command(after_help = "Example:\n  trunkline status -o json | jq -r .leader")]
    Status(inspect::Status),

    /// Succeed if the first server is ready to switch messages. It needs no credential
    Health(health::Health),

    /// Keep files on any node: put, get, append, ls, mv, permit and rm
    ///
    /// Each user has a catalogue on each node. A transfer is checked by its hash, and appears whole
    /// or not at all. If it breaks off, the same command goes on from there.
    #[command(after_help = "\
Examples:
  trunkline file put results.csv n2:2026/results.csv
  trunkline file get n2:2026/results.csv - | head
  trunkline file permit n2:2026/results.csv bob read
  trunkline file get --owner ann n2:2026/results.csv
  trunkline file put --from ebcdic --text ledger.dat n2:ledger.txt")]
    File(file::Files),

    /// Run scripts on any node, or send files to its output queues
    ///
    /// A job waits in the spool of the node that it was given to, through outages and restarts,
    /// until one node of its destination takes it.
    #[command(after_help = "\
Examples:
  trunkline job submit gpu train.sh --input data.csv --wait -- --epochs 3
  trunkline job submit n2 report.txt --type print
  trunkline job output n1-3f9a2c4b1e07
  trunkline job off --type print --lid office")]
    Job(job::Jobs),

    /// List transfers of files and jobs, with the records of both ends matched
    #[command(after_help = "Example:\n  trunkline accounting --since 7d -o csv > week.csv")]
    Accounting(accounting::Accounting),

    /// Convert a local text file between code sets and line ends
    #[command(
        after_help = "Example:\n  trunkline convert --from ebcdic --line-ends lf ledger.dat ledger.txt"
    )]
    Convert(convert::Convert),

    /// Watch each class's rates, times, queue and slots
    #[command(after_help = "Examples:\n  trunkline top\n  trunkline top -n 1 -d 10s -o json")]
    Top(top::Top),

    /// List the latest traces, or draw where one spent its time
    ///
    /// Nodes trace a few sends a second, failures, and every send that its caller traces.
    #[command(after_help = "\
Examples:
  trunkline trace --failed
  trunkline trace 4bf92f35
  trunkline trace --last --class upper --slower-than 100ms")]
    Trace(trace::Trace),

    /// Show or change how much the nodes log, until they restart
    #[command(after_help = "Example:\n  trunkline log-level debug --node n2")]
    LogLevel(top::LogLevel),

    /// List the processes that serve, on every node
    #[command(after_help = "Examples:\n  trunkline ps\n  trunkline ps upper -o json")]
    Ps(inspect::Ps),

    /// Print what the processes that nodes started for a class have lately logged
    #[command(after_help = "Example:\n  trunkline logs web --follow")]
    Logs(inspect::Logs),

    /// Watch one process from the switch's side: what is pending, and each event
    ///
    /// With orders, it prints their result and exits, or after LOG goes on printing events until
    /// Ctrl-C. With none, it reads them line by line. The order HELP lists them all. Nothing is
    /// recorded until an order asks for it.
    #[command(after_help = "\
Examples:
  trunkline debug upper@n2/7/31 status
  trunkline debug upper@n2/7/31 'trace(50)'           keep the last 50 events
  trunkline debug upper@n2/7/31 'recent(10)' errors   the last ten failures among them
  trunkline debug upper@n2/7/31 log                   print events as they happen")]
    Debug(debug::Debug),

    /// Ask a process to finish its work and stop
    #[command(after_help = "Example:\n  trunkline stop upper@n2/7/31")]
    Stop(inspect::Stop),

    /// Show a node's platform, and the groups (LIDs) that include it
    #[command(after_help = "Example:\n  trunkline host n2")]
    Host(inspect::Host),

    /// Manage classes: the names that programs call, and the commands that serve them
    #[command(after_help = "\
Examples:
  trunkline class add upper -- tr a-z A-Z
  trunkline class list
  trunkline class disable upper")]
    Class(rows::Noun<rows::NewClass>),

    /// Look at and repair the unfinished messages of audited classes
    #[command(after_help = "\
Examples:
  trunkline queue
  trunkline queue peek orders --parked
  trunkline queue retry orders 17
  trunkline queue divert orders orders-spare")]
    Queue(queue::Queues),

    /// Read the history of an audited class
    #[command(after_help = "\
Examples:
  trunkline journal replay orders --since 1h
  trunkline journal replay orders --from 41 --follow -o json")]
    Journal(journal::Journal),

    /// Manage LIDs (logical ids): named groups of nodes, as in `call upper@gpu`
    ///
    /// Seen from the node that is asked, a LID is "host" if it includes that node, and otherwise
    /// "linked".
    #[command(after_help = "Examples:\n  trunkline lid add gpu n2 n3\n  trunkline lid list")]
    Lid(rows::Noun<rows::NewLid>),

    /// Manage NADs (network attachments): the addresses at which nodes reach each other
    ///
    /// Two NADs form a path if they share a trunk, both are enabled, and their access codes agree.
    /// Messages take the best path that works, and move to another with nothing lost.
    #[command(after_help = "\
Examples:
  trunkline nad list
  trunkline nad set n2-1 --priority 10
  trunkline nad disable n2-2
  trunkline nad paths")]
    Nad(nad::Nads),

    /// Manage users: their rights, tokens and passwords
    ///
    /// A change reaches open streams at once. Whoever holds the cluster key is the user admin,
    /// who needs no row.
    #[command(after_help = "\
Examples:
  trunkline user add ann --call 'report-*' --observe
  trunkline user token ann --expires 90days > ann.token
  trunkline user passwd ann
  trunkline user disable ann")]
    User(user::Users),

    /// Manage stations: terminals, those that are connected and those that have lasting names
    #[command(
        after_help = "Examples:\n  trunkline station list\n  trunkline station broadcast 'lunch is here'"
    )]
    Station(station::Stations),

    /// Manage transaction codes: a line at a terminal that has one is a call
    Trancode(rows::Noun<station::NewTrancode>),

    /// Trade a password for a token that is good for twelve hours, and print it
    #[command(after_help = "Example:\n  export TRUNKLINE_TOKEN=$(trunkline login ann)")]
    Login(user::Login),

    /// Show whose credential the command uses, and what it allows
    Whoami(user::WhoAmI),

    /// Print the cluster's certificate authority, for clients that have a token and no key
    #[command(after_help = "\
Example:
  trunkline ca --key cluster.key > ca.pem
  curl --cacert ca.pem -H \"Authorization: Bearer $TOKEN\" -d hi https://n1:7480/v1/call/upper")]
    Ca(user::Ca),

    /// Manage members: which nodes are in the cluster, which vote, and which leads
    ///
    /// Up to five nodes vote, and the rest are learners. A change that would leave the voters that
    /// answer without a quorum is refused.
    #[command(after_help = "\
Examples:
  trunkline member list
  trunkline member rm n4
  trunkline member demote n2 && trunkline member promote n6
  trunkline member transfer n3")]
    Member(member::Members),

    /// Stop a node without failing a call, as SIGTERM does, and wait for it
    ///
    /// The node takes nothing new, hands over its leadership, moves its clients to their other
    /// addresses, lets work in hand finish, and exits. What is unfinished at the deadline is cut
    /// off, and listed. It stays a member: start it again as before.
    #[command(after_help = "Examples:\n  trunkline drain n2\n  trunkline drain n2 --timeout 10m")]
    Drain(operations::Drain),

    /// Print what has lately happened in the cluster, and then each event until Ctrl-C
    ///
    /// With -o json, each line is one object.
    #[command(
        after_help = "Examples:\n  trunkline events\n  trunkline events --no-follow --kind path,trunk"
    )]
    Events(operations::Events),

    /// Print a node's whole state as JSON, for a bug report
    ///
    /// It has no keys, tokens or messages. The arguments and variables of classes are hidden.
    #[command(after_help = "Example:\n  trunkline dump n2 > n2.json")]
    Dump(operations::Dump),

    /// Set classes, LIDs and rights from a TOML file, all at once or not at all
    ///
    /// Each row in the file replaces the row of its name. Other rows stay, unless you give --prune.
    #[command(after_help = r#"Examples:
  trunkline apply -f tables.toml --dry-run
  trunkline export | sed s/n2/n3/ | trunkline apply -f -

A file with the main keys; `trunkline NOUN add --help` explains them all:
  [lid.gpu]
  nodes = ["n2", "n3"]

  [class.upper]                     # see `trunkline class add --help`
  command = ["tr", "a-z", "A-Z"]
  mode = "exec"
  on = "gpu"
  max = 4
  min_idle = 0
  max_idle = 4
  idle_timeout = "60s"
  start_timeout = "30s"
  env = { LANG = "C" }
  dir = "/srv"
  run_as = "nobody"
  call = ["lower"]                  # what its processes may send to
  enabled = true                    # for LIDs, NADs and users too

  [class.orders]
  audited = true
  max_attempts = 5
  lease = "30s"
  retry_delay = "500ms"
  id_window = "10m"
  max_age = "7d"
  max_bytes = "4GiB"
  audit_replies = false

  [nad.n1-spare]
  node = "n1"
  address = "10.1.0.1:7500"         # a node fills it in for its own, n1-1, n1-2...
  trunks = ["backup"]
  priority = 0
  access_code = "F0F0"
  relay = false                     # true lets n1 pass on the traffic of other nodes

  [station.desk1]
  number = 1

  [trancode.ENQ]
  class = "stock"

  [pid.n4]                          # lets rows name a node that has not joined yet

  [user.ann]                        # [user.anonymous] is anybody with no credential
  call = ["upper", "report-*"]
  serve = []
  replay = ["orders"]
  observe = true
  files = true
  jobs = false
  queue_files = false
  quota = "10GiB"
  admin = false"#)]
    Apply(tables::Apply),

    /// Print the tables as TOML that `apply` takes
    #[command(after_help = "Example:\n  trunkline export > tables.toml")]
    Export(tables::Export),

    /// Print each change to the tables as it happens
    ///
    /// With -o json, each line is one object, and the first gives every present row as added.
    #[command(after_help = "Example:\n  trunkline watch -o json")]
    Watch(tables::Watch),

    /// List who changed the tables, and when
    ///
    /// USER is whose credential was used. AUTHOR is what the caller said of itself: this command
    /// gives $TRUNKLINE_AUTHOR, or else the login name. The last 1,024 changes are kept.
    #[command(after_help = "Example:\n  trunkline history -o json")]
    History(operations::History),

    /// Turn RHF's table files into TOML, and print or apply it
    ///
    /// Give all the files of a network at once. They hold no addresses: each node fills in those
    /// of its NADs when it joins, one for each --nad, in order.
    #[command(after_help = "\
Formats, told apart by their lines:
  PID/LID (QTFT)          PAA,PAA,LAB,LAC,,,.
  Network address table   MBB,40,3,10,4,0,1234.   or   MBB CONF 40,3,10,4,0,1234,OFF
  Deadstart LIDs          LID=MBB,L.
  NOS 2 LIDCM             NPID,PID=M01,MFTYPE=NOS2.   then   NLID,LID=PRT.

Examples:
  trunkline import qtft.txt > tables.toml
  trunkline import maa=nadt-maa.txt mbb=nadt-mbb.txt --apply")]
    Import(tables::Import),

    /// Save the tables and the journal in a file
    ///
    /// The file holds messages and the variables of classes, which may be secret, but not the key.
    #[command(after_help = "Example:\n  trunkline backup tables.backup")]
    Backup(backup::Backup),

    /// Load a backup into a running cluster, all at once or not at all
    ///
    /// LIDs, classes and users become those of the backup. The cluster keeps its own members; the
    /// backup's other nodes are awaited, and get their rows when they join. An audited class gets
    /// the backup's messages unless it has had some here.
    #[command(
        after_help = "Examples:\n  trunkline restore tables.backup --dry-run\n  trunkline restore tables.backup"
    )]
    Restore(backup::Restore),
}

impl Verb {
    /// Carries out the verb. Give an error to [`report`](crate::report), and do not wait for the
    /// runtime's threads afterwards: one may be reading standard input.
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Call(verb) => verb.run().await,
            Self::Send(verb) => verb.run().await,
            Self::Serve(verb) => verb.run().await,
            Self::Alarm(verb) => verb.run().await,
            Self::Connect(verb) => verb.run().await,
            Self::Forward(verb) => verb.run().await,
            Self::File(noun) => noun.run().await,
            Self::Job(noun) => noun.run().await,
            Self::Accounting(verb) => verb.run().await,
            Self::Convert(verb) => verb.run().await,
            Self::Bench(verb) => verb.run().await,
            Self::Status(verb) => verb.run().await,
            Self::Health(verb) => verb.run().await,
            Self::Top(verb) => verb.run().await,
            Self::Trace(verb) => verb.run().await,
            Self::LogLevel(verb) => verb.run().await,
            Self::Ps(verb) => verb.run().await,
            Self::Logs(verb) => verb.run().await,
            Self::Debug(verb) => verb.run().await,
            Self::Stop(verb) => verb.run().await,
            Self::Host(verb) => verb.run().await,
            Self::Class(noun) => rows::run(noun).await,
            Self::Queue(noun) => noun.run().await,
            Self::Journal(noun) => noun.run().await,
            Self::Lid(noun) => rows::run(noun).await,
            Self::Nad(noun) => noun.run().await,
            Self::User(noun) => noun.run().await,
            Self::Station(noun) => noun.run().await,
            Self::Trancode(noun) => rows::run(noun).await,
            Self::Login(verb) => verb.run().await,
            Self::Whoami(verb) => verb.run().await,
            Self::Ca(verb) => verb.run().await,
            Self::Member(noun) => noun.run().await,
            Self::Drain(verb) => verb.run().await,
            Self::Events(verb) => verb.run().await,
            Self::Dump(verb) => verb.run().await,
            Self::History(verb) => verb.run().await,
            Self::Import(verb) => verb.run().await,
            Self::Backup(verb) => verb.run().await,
            Self::Restore(verb) => verb.run().await,
            Self::Apply(verb) => verb.run().await,
            Self::Export(verb) => verb.run().await,
            Self::Watch(verb) => verb.run().await,
        }
    }
}

/// Checks an address before any server is asked.
pub(crate) fn address(text: &str) -> Result<String, BadName> {
    text.parse::<Address>().map(|_| text.to_ascii_lowercase())
}

/// Catches a command that lacks its `--`, which would otherwise be just "unexpected".
fn stray_command(text: &str) -> Result<String, String> {
    Err(format!("put -- before the command, as in: -- {text} ..."))
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(key, _)| !key.is_empty());
    pair.map(|(key, value)| (key.into(), value.into())).ok_or("write it as KEY=VALUE")
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use super::*;
    use crate::tables::TableFile;

    #[derive(Parser)]
    struct Command {
        #[command(subcommand)]
        verb: Verb,
    }

    fn parses(line: &str) -> bool {
        Command::try_parse_from(["trunkline"].into_iter().chain(line.split(' '))).is_ok()
    }

    #[test]
    fn the_spellings_that_scripts_use_are_taken() {
        Command::command().debug_assert();
        for line in [
            "call upper hello --timeout 2s --no-wait --retry 2 -H a=b -H c=d=e --server a:1,b:2",
            "call negate -5",
            "send a@n1/1/2 --lines --sequenced",
            "serve upper --slots 2 --lines --key k -- tr -d x",
            "alarm a@n1/1/2 -32768",
            "class --server a:1 list -o json",
            "class add a --mode LINES --env A=1 --server a:1 --token t -- cat -u",
            "lid add gpu n1,n2, n3",
            "forward [::1]:0 web",
        ] {
            assert!(parses(line), "{line}");
        }
    }

    #[test]
    fn bad_usage_needs_no_server() {
        for line in [
            "call a@n1/1 x",
            "call a x --timeout 5",
            "call a x -H novalue",
            "call a x --key k --token t",
            "send a x --lines",
            "alarm a 1",
            "alarm a@n1/1/2 32768",
            "serve a",
            "serve a --slots 0 -- cat",
            "forward http web",
        ] {
            assert!(!parses(line), "{line}");
        }
    }

    #[test]
    fn a_command_without_its_dashes_gets_the_cure() {
        for verb in [&["serve"][..], &["class", "add"]] {
            let line = [&["trunkline"], verb, &["upper", "tr", "a", "b"]].concat();
            let error = Command::try_parse_from(line).err().unwrap().to_string();
            assert!(error.contains("put -- before the command"), "{error}");
        }
    }

    #[test]
    fn the_file_in_the_help_is_valid() {
        let command = Command::command();
        let help = command.find_subcommand("apply").unwrap().get_after_help().unwrap().to_string();
        let file = TableFile::parse("help", help.split_once("them all:").unwrap().1.as_bytes());
        assert_eq!(file.unwrap().rows().count(), 8);
    }
}
