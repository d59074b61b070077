//! One `trunkline node`, and the ways to talk to it.

use std::{path::PathBuf, rc::Rc};

use nix::sys::signal::Signal;
use trunkline_client::{Client, Options, Process, Transport};
use trunkline_proto::v1::{
    self as api, control_service_client::ControlServiceClient,
    inspect_service_client::InspectServiceClient, switch_service_client::SwitchServiceClient,
};

use super::{Command, Finished, Port, Running, Sandbox, soon};

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) listen: Port,
    pub(crate) http: Port,
    pub(crate) nad: Port,
    /// Beside its name and addresses. A change counts from the next start.
    pub(crate) flags: String,
    /// What `ulimit` is given, if anything.
    pub(crate) ulimit: Option<&'static str>,
    pub(super) variables: Vec<(&'static str, PathBuf)>,
    /// Every start, so that a failing test prints every log.
    lives: Vec<Running>,
    pub(super) sandbox: Rc<Sandbox>,
}

impl Node {
    /// A node that has not been started.
    pub(crate) fn new(sandbox: &Rc<Sandbox>, name: &str, flags: &str) -> Self {
        let [listen, http, nad] = [(); 3].map(|()| Port::reserve());
        let (name, flags, sandbox) = (name.into(), flags.into(), sandbox.clone());
        Self {
            name,
            listen,
            http,
            nad,
            flags,
            ulimit: None,
            variables: Vec::new(),
            lives: Vec::new(),
            sandbox,
        }
    }

    /// The command that runs it. Its data directory has its name, unless the flags give another.
    pub(crate) fn command(&self) -> Command {
        let Self { name, listen, http, nad, flags, .. } = self;
        let data = if flags.contains("--data") { String::new() } else { format!("--data {name}") };
        let addresses = format!("--listen {listen} --http {http} --nad {nad}");
        let line = format!("node --name {name} {data} {addresses} {flags}");
        let limited = self.ulimit.map(|limit| self.sandbox.command_within(limit, &line));
        let command = limited.unwrap_or_else(|| self.sandbox.command(&line));
        let command = command.env("TRUNKLINE_KEY", "key");
        self.variables.iter().fold(command, |command, (name, value)| command.env(name, value))
    }

    /// Starts it, and does not wait.
    pub(crate) fn spawn(&mut self) {
        self.lives.push(self.command().spawn());
    }

    pub(crate) async fn ready(&mut self) {
        let expected = format!("ready listen={} http={} ", self.listen, self.http);
        let line = self.lives.last_mut().unwrap().first_line().await;
        assert!(line.starts_with(&expected), "{line}");
    }

    pub(crate) async fn start(&mut self) {
        self.spawn();
        self.ready().await;
    }

    /// Starts it with all that any of its crates can log.
    pub(crate) async fn start_verbose(&mut self) {
        self.lives.push(self.command().env("TRUNKLINE_LOG", "debug,trunkline=trace").spawn());
        self.ready().await;
    }

    pub(crate) fn process(&self) -> &Running {
        self.lives.last().unwrap()
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.lives.last_mut().unwrap().has_ended()
    }

    pub(crate) async fn exit(&mut self) -> Finished {
        self.lives.last_mut().unwrap().finish().await
    }

    /// `kill -9`.
    pub(crate) async fn kill(&mut self) {
        self.process().signal(Signal::SIGKILL);
        self.exit().await;
    }

    /// SIGTERM, which must end it cleanly.
    pub(crate) async fn stop(&mut self) {
        self.process().signal(Signal::SIGTERM);
        self.exit().await.ok();
    }

    pub(crate) async fn restart(&mut self) {
        self.kill().await;
        self.start().await;
    }

    pub(crate) async fn wipe_and_restart(&mut self) {
        self.kill().await;
        self.wipe();
        self.start().await;
    }

    /// Removes its data directory.
    pub(crate) fn wipe(&self) {
        std::fs::remove_dir_all(self.data()).unwrap();
    }

    /// One field of each object that a verb lists, as text.
    pub(crate) async fn column(&self, verb: &str, field: &str) -> Vec<String> {
        let listed = self.run(&format!("{verb} -o json")).await.json();
        let values = listed.as_array().unwrap().iter().map(|object| &object[field]);
        values.map(|value| value.as_str().map_or_else(|| value.to_string(), String::from)).collect()
    }

    /// A verb, run through this node with no credential.
    pub(crate) fn run_anonymously(&self, arguments: &str) -> Command {
        self.sandbox.command(arguments).env("TRUNKLINE_SERVER", self.listen.to_string())
    }

    /// A verb, run through this node as the admin.
    pub(crate) fn run(&self, arguments: &str) -> Command {
        self.run_anonymously(arguments).env("TRUNKLINE_KEY", "key")
    }

    /// Adds or replaces a user, and gives a new token of it.
    pub(crate) async fn user(&self, name: &str, rights: &str) -> String {
        self.run(&format!("user add {name} --replace {rights}")).await.ok();
        self.run(&format!("user token {name}")).await.ok().trim().into()
    }

    pub(crate) fn options_as(&self, token: &str) -> Options {
        Options::new(self.listen.to_string()).token(token)
    }

    pub(crate) async fn client_as(&self, token: &str) -> Client {
        self.options_as(token).connect().await.unwrap()
    }

    /// Runs `trunkline serve`, and gives its specific name once it is reachable.
    pub(crate) async fn serve(&self, arguments: &str, script: &str) -> (Running, String) {
        let mut worker = self.run(&format!("serve {arguments}")).script(script).spawn();
        let name = worker.first_line().await;
        (worker, name)
    }

    pub(crate) fn options(&self) -> Options {
        Options::new(self.listen.to_string()).key_file(self.sandbox.path("key")).unwrap()
    }

    pub(crate) async fn client(&self) -> Client {
        self.options().connect().await.unwrap()
    }

    /// A process with an open inbox, on a client of its own.
    pub(crate) async fn attach(&self, class: &str, slots: u32) -> Process {
        self.client().await.materialize(class).slots(slots).open_inbox().await.unwrap()
    }

    pub(crate) async fn transport(&self) -> Transport {
        self.options().channel_to(self.listen.to_string()).await.unwrap()
    }

    pub(crate) async fn switch(&self) -> SwitchServiceClient<Transport> {
        SwitchServiceClient::new(self.transport().await).max_decoding_message_size(usize::MAX)
    }

    pub(crate) async fn control(&self) -> ControlServiceClient<Transport> {
        ControlServiceClient::new(self.transport().await)
    }

    pub(crate) async fn inspect(&self) -> InspectServiceClient<Transport> {
        InspectServiceClient::new(self.transport().await)
    }

    pub(crate) async fn view(&self) -> api::StatusResponse {
        let request = api::StatusRequest { local: true };
        soon(self.inspect().await.status(request)).await.unwrap().into_inner()
    }

    /// What it says of itself.
    pub(crate) async fn status(&self) -> api::NodeStatus {
        self.view().await.nodes.remove(0)
    }

    /// Its own processes of a class.
    pub(crate) async fn processes(&self, class: &str) -> Vec<api::ProcessStatus> {
        let request = api::ListProcessesRequest { local: true, class: class.into(), all: false };
        soon(self.inspect().await.list_processes(request)).await.unwrap().into_inner().processes
    }
}
