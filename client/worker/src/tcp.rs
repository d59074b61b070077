//! Keeps a TCP server running on a loopback port, and joins connections to it.

use std::{
    ffi::OsString,
    io,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    time::Duration,
};

use tokio::{
    net::TcpStream,
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;
use trunkline_client::{Disposition, Request};

use crate::{
    Child, Error, Exit, Keeper, Log, Program,
    splice::{aborted, splice_tcp},
    worker::{Context, HALTED, Slot},
};

#[derive(Debug)]
pub(crate) struct Server {
    child: Child,
    address: SocketAddr,
}

impl Server {
    /// Returns once the server accepts connections.
    pub(crate) async fn start(
        keeper: &Keeper,
        mut program: Program,
        log: &Log,
        halt: &CancellationToken,
    ) -> Result<Self, Error> {
        let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|free| free.local_addr());
        let address = free.map_err(|error| {
            program.cannot_run(format!("no port is free on 127.0.0.1: {error}; close some"))
        })?;
        let port = address.port().to_string();
        for argument in program.command.iter_mut().skip(1) {
            if let Some(text) = argument.to_str() {
                *argument = OsString::from(with_port(text, &port));
            }
        }
        let child = Child::start(keeper, program.env("PORT", port), log.clone()).await?;
        let server = Self { child, address };
        tokio::select! {
            () = server.listening() => return Ok(server),
            _ = server.child.exited() => {}
            () = halt.cancelled() => {}
        }
        Err(Error::NeverListened(server.child.stop().await))
    }

    async fn listening(&self) {
        let began = Instant::now();
        while self.connect().await.is_err() {
            // Looking adds a tenth to the server's own time to start.
            sleep((began.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_secs(1)))
                .await;
        }
    }

    async fn connect(&self) -> io::Result<TcpStream> {
        let stream = TcpStream::connect(self.address).await?;
        // With nobody listening, a socket that is given that very port connects to itself.
        if stream.local_addr()? == self.address {
            stream.set_zero_linger()?;
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        Ok(stream)
    }

    pub(crate) async fn serve(&self, context: &Context, request: Request, _slot: Slot) {
        if !request.is_connection() {
            let message = "a class in tcp mode takes only connections; \
                           use `trunkline connect` or `trunkline forward`";
            return context.fail(request, Disposition::WorkerFailed, message);
        }
        let stream = tokio::select! {
            stream = self.connect() => stream,
            () = context.abandoned(&request) => {
                return context.fail(request, Disposition::ProcessDied, HALTED);
            }
        };
        let stream = match stream {
            Ok(stream) => stream,
            Err(error) => {
                let address = self.address;
                return request.refuse(format_args!(
                    "cannot reach the server at {address}: {error}; see its log"
                ));
            }
        };
        let Ok(connection) = request.accept().await else { return };
        tokio::select! {
            // Either end has been told of a failure.
            _ = splice_tcp(&connection, stream) => {}
            () = aborted(&connection) => {}
            () = context.halt.cancelled() => connection.abort("the server has stopped; try again"),
        }
    }

    pub(crate) async fn exit(&self) -> Exit {
        self.child.exit().await
    }

    pub(crate) async fn end(&self) {
        self.child.stop().await;
    }
}

/// Replaces `$PORT` and `${PORT}`, as a shell would have.
fn with_port(argument: &str, port: &str) -> String {
    let argument = argument.replace("${PORT}", port);
    let mut pieces = argument.split("$PORT");
    let mut result = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let longer_name = piece.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_');
        result.extend([if longer_name { "$PORT" } else { port }, piece]);
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_port_is_replaced() {
        assert_eq!(with_port("$PORT", "80"), "80");
        assert_eq!(with_port(":${PORT}0,$PORT/$PORTAL $HOME", "80"), ":800,80/$PORTAL $HOME");
    }

    #[tokio::test]
    async fn a_server_that_exits_first_is_reported() {
        let script = r#"[ "$1" = "$(printenv PORT)" ] && exit 3"#;
        let program = Program::new(["sh", "-c", script, "sh", "$PORT"]);
        let (log, halt) = (Log::default(), CancellationToken::new());
        let error = Server::start(&Keeper::new(), program, &log, &halt).await.unwrap_err();
        assert!(error.to_string().ends_with("$PORT, and exited with status 3"), "{error}");
    }
}
