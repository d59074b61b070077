//! Which cluster a verb talks to, and as whom: flags, then the environment, then the saved context.

use std::{env, ffi::OsString, net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::Result;
use tokio::{
    net::TcpStream,
    time::{Instant, sleep, timeout},
};
use trunkline_client::{Client, Disposition, Error, Options};
use trunkline_key::ClusterKey;

use crate::{Admin, Context, Usage, note};

/// How long a `trunkline dev &` typed just before may take to show itself, and then to start.
const DEV_APPEARS_WITHIN: Duration = Duration::from_secs(1);
const DEV_STARTS_WITHIN: Duration = Duration::from_secs(30);

// The environment is read by hand: clap would show a token in the help, and would not let a flag
// override a variable of the other kind.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Connecting")]
pub struct Connect {
    /// Nodes to try, in order [default: $TRUNKLINE_SERVER, the saved context, or 127.0.0.1:7400]
    #[arg(short, long, global = true, value_name = "ADDR[,ADDR...]")]
    server: Option<String>,
    /// Act as admin, with this cluster key [default: $TRUNKLINE_KEY, or the saved context's]
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "token")]
    key: Option<PathBuf>,
    /// Present this token instead of a key [default: $TRUNKLINE_TOKEN]
    #[arg(long, global = true)]
    token: Option<String>,
    /// Trust this certificate authority, in PEM [default: $TRUNKLINE_CA, and the key's]
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
}

impl Connect {
    pub(crate) async fn client(&self) -> Result<Client> {
        self.options().await?.connect().await.map_err(unreached)
    }

    /// The same choices, but for the server.
    pub(crate) fn at(&self, server: &str) -> Self {
        Self { server: Some(server.into()), ..self.clone() }
    }

    pub(crate) async fn admin(&self) -> Result<Admin> {
        Ok(Admin::new(self.options().await?))
    }

    pub(crate) async fn cluster_key(&self) -> Result<ClusterKey> {
        let keyless = "this needs the cluster key; give --key FILE, or set TRUNKLINE_KEY";
        let path = self.chosen(false).await?.key.ok_or_else(|| Usage(keyless.into()))?;
        Ok(ClusterKey::read(path).map_err(|error| Usage(error.to_string()))?)
    }

    async fn chosen(&self, needs_server: bool) -> Result<Self> {
        let chosen = self.clone().or_environment(|name| env::var_os(name));
        if (chosen.server.is_some() || !needs_server) && chosen.has_credential() {
            return Ok(chosen);
        }
        wait_for_dev(chosen.server.is_none()).await;
        Ok(chosen.or_context(Context::load()?))
    }

    pub(crate) async fn options(&self) -> Result<Options> {
        let chosen = self.chosen(true).await?;
        let unusable = |error: Error| Usage(error.message().into());
        let mut options = chosen.server.map(Options::new).unwrap_or_default();
        if let Some(key) = chosen.key {
            options = options.key_file(key).map_err(unusable)?;
        }
        if let Some(ca) = chosen.ca {
            options = options.ca_file(ca).map_err(unusable)?;
        }
        if let Some(token) = chosen.token {
            options = options.token(token);
        }
        Ok(options)
    }

    fn has_credential(&self) -> bool {
        self.key.is_some() || self.token.is_some()
    }

    fn or_environment(mut self, variable: impl Fn(&str) -> Option<OsString>) -> Self {
        let variable = |name| variable(name).filter(|value| !value.is_empty());
        let text = |name| variable(name).map(|value| value.to_string_lossy().into_owned());
        self.server = self.server.or_else(|| text("TRUNKLINE_SERVER"));
        self.ca = self.ca.or_else(|| variable("TRUNKLINE_CA").map(PathBuf::from));
        if !self.has_credential() {
            self.key = variable("TRUNKLINE_KEY").map(PathBuf::from);
            self.token = text("TRUNKLINE_TOKEN");
        }
        self
    }

    fn or_context(mut self, context: Context) -> Self {
        if context.servers.is_empty() {
            return self;
        }
        let servers = self.server.get_or_insert_with(|| context.servers.join(","));
        let spelling = |server: &str| server.trim().replace("localhost:", "127.0.0.1:");
        let is_saved =
            |server| context.servers.iter().any(|saved| spelling(saved) == spelling(server));
        if servers.split(',').all(is_saved) && !self.has_credential() {
            self.key = context.key;
        }
        self
    }
}

/// An error from dialling. A server's address that makes no sense is bad usage.
pub(crate) fn unreached(error: Error) -> anyhow::Error {
    match error.disposition() {
        Disposition::BadHost => Usage(error.message().into()).into(),
        _ => error.into(),
    }
}

/// Lets `trunkline dev &` be followed at once by a verb.
async fn wait_for_dev(no_server_named: bool) {
    let (began, pause) = (Instant::now(), Duration::from_millis(20));
    while no_server_named
        && began.elapsed() < DEV_APPEARS_WITHIN
        && !Context::is_starting()
        && local_cluster_is_down().await
    {
        sleep(pause).await;
    }
    let mut said = false;
    while Context::is_starting() && began.elapsed() < DEV_STARTS_WITHIN {
        if !said && began.elapsed() > 3 * DEV_APPEARS_WITHIN {
            note("waiting for `trunkline dev` to start its nodes");
            said = true;
        }
        sleep(pause).await;
    }
}

/// Whether the saved servers, or else the default one, are all on this machine and all closed.
async fn local_cluster_is_down() -> bool {
    let Ok(Context { servers, .. }) = Context::load() else { return false };
    let default = Options::default();
    for server in if servers.is_empty() { default.servers() } else { &servers } {
        let local = server.parse().ok().filter(|address: &SocketAddr| address.ip().is_loopback());
        let Some(address) = local else { return false };
        if !matches!(timeout(DEV_APPEARS_WITHIN, TcpStream::connect(address)).await, Ok(Err(_))) {
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(flags: Connect, environment: &[(&str, &str)]) -> [Option<String>; 3] {
        let variable = |name: &str| environment.iter().find(|v| v.0 == name).map(|v| v.1.into());
        let context = Context::new(vec!["127.0.0.1:1".into(), "b:2".into()], "saved".into());
        let Connect { server, key, token, .. } = flags.or_environment(variable).or_context(context);
        [server, key.map(|key| key.display().to_string()), token]
    }

    fn some(text: &str) -> Option<String> {
        Some(text.into())
    }

    #[test]
    fn a_flag_beats_the_environment_which_beats_the_context() {
        let unset = [("TRUNKLINE_SERVER", ""), ("TRUNKLINE_KEY", "")];
        let saved = [some("127.0.0.1:1,b:2"), some("saved"), None];
        assert_eq!(choose(Connect::default(), &unset), saved);
        let set = [("TRUNKLINE_SERVER", "b:2"), ("TRUNKLINE_TOKEN", "t")];
        assert_eq!(choose(Connect::default(), &set), [some("b:2"), None, some("t")]);
        let flags = Connect { server: some("c:3"), key: Some("k".into()), ..Connect::default() };
        assert_eq!(choose(flags, &set), [some("c:3"), some("k"), None]);
    }

    #[test]
    fn the_saved_key_goes_only_to_the_saved_servers() {
        for (servers, goes) in
            [("b:2", true), ("localhost:1, b:2", true), ("b:3", false), ("b:2,c:3", false)]
        {
            let [_, key, _] = choose(Connect { server: some(servers), ..Connect::default() }, &[]);
            assert_eq!(key.is_some(), goes, "{servers}");
        }
    }
}
