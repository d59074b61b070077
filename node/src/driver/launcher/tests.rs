use std::time::Duration;

use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};
use trunkline_proto::v1::Mode;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(60);

/// A launcher whose node's port is closed.
struct Rig {
    launcher: Launcher,
    ends: mpsc::Receiver<(u64, String)>,
}

impl Rig {
    fn new() -> Self {
        let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let config = Config { node: "n1".into(), server: closed.to_string(), tls: None };
        let (sender, ends) = mpsc::channel(8);
        let on_end = move |launch, report| sender.try_send((launch, report)).unwrap();
        Self { launcher: Launcher::new(config, on_end), ends }
    }

    fn start(&self, launch: u64, mode: Mode, script: &str) {
        let command = ["sh", "-c", script].map(String::from).into();
        let env = [("COLOUR".into(), "green".into())].into();
        let class =
            Class { name: "job".into(), command, mode: mode.into(), env, ..Class::default() };
        self.launcher.start(launch, Arc::new(class));
    }

    async fn end(&mut self) -> (u64, String) {
        timeout(TIMEOUT, self.ends.recv()).await.unwrap().unwrap()
    }

    /// The rest of the log line that begins with `prefix`, once there is one.
    async fn logged(&self, prefix: &str) -> String {
        let found = async {
            loop {
                let lines = self.launcher.logs("job", 0);
                if let Some(rest) = lines.iter().find_map(|line| line.text.strip_prefix(prefix)) {
                    return rest.to_owned();
                }
                sleep(Duration::from_millis(10)).await;
            }
        };
        timeout(TIMEOUT, found).await.unwrap()
    }
}

#[tokio::test]
async fn an_exit_is_reported_and_the_log_outlives_it() {
    let mut rig = Rig::new();
    for (launch, mode) in [(1, Mode::Native), (2, Mode::Batch)] {
        rig.start(launch, mode, "echo said $COLOUR; echo broken >&2; exit 3");
        assert_eq!(
            rig.end().await,
            (launch, "exited with status 3; standard error: broken".into())
        );
    }
    assert_eq!(rig.logged("said ").await, "green");
}

#[tokio::test]
async fn a_token_names_its_launch_until_that_ends() {
    let mut rig = Rig::new();
    let script =
        "echo waiting >&2; echo $TRUNKLINE_CLASS@$TRUNKLINE_NODE $TRUNKLINE_TOKEN; sleep 600";
    rig.start(7, Mode::Native, script);
    let token = rig.logged("job@n1 ").await;
    let (identity, ended) = rig.launcher.identify(&token).unwrap();
    assert_eq!(identity, Identity::Launched { launch: 7, class: "job".into() });
    assert_eq!(rig.launcher.identify("another"), None);
    rig.launcher.stop(7);
    rig.launcher.stop(7);
    let report = "was ended by signal 15 (SIGTERM); standard error: waiting";
    assert_eq!(rig.end().await, (7, report.into()));
    assert!(rig.launcher.identify(&token).is_none() && ended.is_cancelled());
}

#[tokio::test]
async fn a_batch_launch_outlives_its_submitter() {
    let mut rig = Rig::new();
    rig.start(1, Mode::Batch, "echo token $TRUNKLINE_TOKEN");
    rig.logged("trunkline: submitted").await;
    assert!(rig.launcher.identify(&rig.logged("token ").await).is_some());
    assert!(rig.ends.is_empty());
    rig.launcher.shutdown().await;
    assert_eq!(rig.ends.try_recv(), Ok((1, "exited with status 0".into())));
}

#[tokio::test]
async fn a_launch_that_cannot_reach_its_node_says_so() {
    let mut rig = Rig::new();
    rig.start(1, Mode::Exec, "true");
    let (_, report) = rig.end().await;
    assert!(report.starts_with("could not reach its own node: "), "{report}");
}
