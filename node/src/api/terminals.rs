//! Where terminals come in: the telnet listener, and the console's terminal.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use axum::{
    Extension,
    body::Body,
    extract::{Path, RawQuery},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use futures_util::StreamExt;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::{
    io::{AsyncWriteExt, DuplexStream, WriteHalf},
    net::TcpListener,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::io::ReaderStream;
use trunkline_services::Wire;

use crate::{
    access::{Admitted, Rejection, bad_request},
    base::{security::Audience, telemetry::refused},
    state::{Node, Phase},
};

/// TLS handshakes at once. The next waits.
const HANDSHAKES: usize = 64;
const HANDSHAKE_WITHIN: Duration = Duration::from_secs(5);
const BUFFER_BYTES: usize = 16 << 10;

/// Loopback speaks plain text. Everybody else speaks TLS, unless the node is insecure.
pub(crate) async fn listen(node: Arc<Node>, listener: TcpListener) {
    node.reaches(Phase::Ready).await;
    let (services, mut handshakes) = (node.services.wait().await, JoinSet::new());
    loop {
        tokio::select! {
            Some(ended) = handshakes.join_next() => {
                if let Ok(Some((socket, address))) = ended {
                    services.attend(socket, Wire::Telnet, Some(address), None);
                }
            }
            accepted = listener.accept(), if handshakes.len() < HANDSHAKES => {
                let Ok((socket, address)) = accepted else {
                    sleep(HANDSHAKE_WITHIN / 50).await;
                    continue;
                };
                let address = address.ip().to_canonical();
                _ = socket.set_nodelay(true);
                // A terminal that vanishes must not keep its station for ever.
                _ = setsockopt(&socket, sockopt::KeepAlive, &true);
                // What the system has taken, a break cannot drop.
                _ = setsockopt(&socket, sockopt::SndBuf, &BUFFER_BYTES);
                match node.security.keys().filter(|_| !address.is_loopback()) {
                    None => services.attend(socket, Wire::Telnet, Some(address), None),
                    Some(keys) => drop(handshakes.spawn(async move {
                        let sealed = timeout(HANDSHAKE_WITHIN, keys.acceptor(Audience::Http).accept(socket)).await.ok()?;
                        let failed = |error| refused(format_args!("a terminal at {address}, which must speak TLS: {error}"));
                        Some((sealed.map_err(failed).ok()?, address))
                    })),
                }
            }
        }
    }
}

type Keyboard = Arc<tokio::sync::Mutex<WriteHalf<DuplexStream>>>;

/// The console's open terminals, by user and by the name that the page has chosen.
#[derive(Clone, Default)]
pub(crate) struct Keyboards(Arc<Mutex<HashMap<(String, String), Keyboard>>>);

impl Keyboards {
    fn all(&self) -> MutexGuard<'_, HashMap<(String, String), Keyboard>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Takes a keyboard away when its screen has gone.
struct Unplug(Keyboards, (String, String));

impl Drop for Unplug {
    fn drop(&mut self) {
        self.0.all().remove(&self.1);
    }
}

/// With `?open`, the response is a new terminal's screen. Otherwise the body is keys for it.
pub(crate) async fn console(
    Extension(keyboards): Extension<Keyboards>,
    Extension(admitted): Extension<Admitted>,
    Path(name): Path<String>,
    RawQuery(query): RawQuery,
    body: Body,
) -> Result<Response, Rejection> {
    let (key, gone) = ((admitted.credential.user.name.clone(), name), || {
        bad_request("the terminal has closed; open it again".into())
    });
    if query.as_deref() == Some("open") {
        let services = admitted
            .node
            .services
            .get()
            .filter(|_| !keyboards.all().contains_key(&key))
            .ok_or_else(gone)?;
        let (near, far) = tokio::io::duplex(BUFFER_BYTES);
        let (screen, keyboard) = tokio::io::split(near);
        keyboards.all().insert(key.clone(), Arc::new(keyboard.into()));
        services.attend(far, Wire::Keys, None, Some(key.0.clone()));
        let unplug = Unplug(keyboards, key);
        let screen = ReaderStream::new(screen).inspect(move |_| _ = &unplug);
        let headers = [
            (header::CONTENT_TYPE, "application/octet-stream"),
            (header::CACHE_CONTROL, "no-store"),
        ];
        return Ok((headers, Body::from_stream(screen)).into_response());
    }
    let keys = axum::body::to_bytes(body, BUFFER_BYTES)
        .await
        .map_err(|_| bad_request("that is too much at once; paste less".into()))?;
    if !keys.is_empty() {
        let keyboard = keyboards.all().get(&key).cloned().ok_or_else(gone)?;
        keyboard.lock().await.write_all(&keys).await.map_err(|_| gone())?;
    }
    Ok(StatusCode::NO_CONTENT.into_response())
}
