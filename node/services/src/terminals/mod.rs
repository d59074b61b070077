//! `trunkline.terminals`: the gateway for terminals.
//!
//! `gateway` has all its logic, and `device` that of one terminal. This drives them: `attendant`
//! for a station, `operator` for its commands, and `serve_file` for a program.

mod attendant;
mod device;
mod gateway;
mod operator;

use std::{
    collections::BTreeMap,
    net::IpAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant, UNIX_EPOCH},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    sync::watch,
    time::timeout,
};
use trunkline_client::{Connection, Request, stream::Messages};
use trunkline_proto::v1::{StationAction, StationRequest};

use self::gateway::{Asker, Gateway, Party};
pub use self::{device::Wire, gateway::Login};
use crate::{
    context::{Context, cannot, lock},
    serve,
};

const TICK: Duration = Duration::from_secs(1);

/// How long programs get for a last word when the node stops, and a socket to take its last bytes.
const FAREWELL: Duration = Duration::from_secs(2);

pub(crate) struct Terminals {
    context: Arc<Context>,
    state: Mutex<(Gateway, BTreeMap<Party, watch::Sender<()>>)>,
    /// Rings at every change, for whoever waits for the gateway as a whole.
    changed: watch::Sender<()>,
    started: Instant,
}

/// A station's or a file's place in the gateway, which it leaves when this is dropped.
struct Seat<'a> {
    terminals: &'a Terminals,
    party: Party,
    bell: watch::Receiver<()>,
}

impl Seat<'_> {
    /// Waits until the gateway has something. It is safe to cancel.
    async fn until<T>(&self, mut look: impl FnMut(&mut Gateway) -> Option<T>) -> T {
        let mut bell = self.bell.clone();
        loop {
            bell.mark_unchanged();
            if let Some(found) = self.terminals.with(&mut look) {
                return found;
            }
            // The sender goes only with this seat.
            _ = bell.changed().await;
        }
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.terminals.with(|gateway| match self.party {
            Party::Station(id) => gateway.disconnect(id),
            Party::File(number) => gateway.close(number),
        });
        lock(&self.terminals.state).1.remove(&self.party);
    }
}

impl Terminals {
    pub(crate) fn new(context: &Arc<Context>, most_stations: usize) -> Self {
        let gateway = Gateway::new(
            &context.node,
            context.host.tables(),
            context.host.is_insecure(),
            most_stations,
        );
        Self {
            context: context.clone(),
            state: Mutex::new((gateway, BTreeMap::new())),
            changed: watch::Sender::new(()),
            started: Instant::now(),
        }
    }

    /// Takes one turn at the gateway.
    fn with<T>(&self, turn: impl FnOnce(&mut Gateway) -> T) -> T {
        let (gateway, bells) = &mut *lock(&self.state);
        gateway.set_clock(self.started.elapsed());
        gateway.set_date(UNIX_EPOCH.elapsed().unwrap_or_default());
        let result = turn(gateway);
        for party in std::mem::take(&mut gateway.woken) {
            bells
                .get(&party)
                .into_iter()
                .chain([&self.changed])
                .for_each(|bell| bell.send_replace(()));
        }
        gateway.notes.drain(..).for_each(|note| tracing::warn!("{note}"));
        result
    }

    fn seat(&self, party: Party) -> Seat<'_> {
        Seat {
            terminals: self,
            party,
            bell: lock(&self.state).1.entry(party).or_default().subscribe(),
        }
    }

    /// Stations, files, lines typed, and messages never shown.
    pub(crate) fn counts(&self) -> [u64; 4] {
        self.with(|gateway| {
            [gateway.load().0 as u64, gateway.load().1 as u64, gateway.totals.0, gateway.totals.1]
        })
    }

    pub(crate) async fn keep_up(&self) {
        let following = async {
            loop {
                let tables = self.context.host.tables();
                self.with(|gateway| {
                    gateway.set_rights(|user| self.context.host.user(user));
                    gateway.set_tables(tables.clone());
                });
                self.context.host.tables_past(tables.revision).await;
            }
        };
        let ticking = async {
            let mut changed = self.changed.subscribe();
            loop {
                // An empty gateway needs no ticks.
                changed.mark_unchanged();
                match self.with(|gateway| (gateway.tick(), gateway.load()).1) {
                    (0, 0) => drop(changed.changed().await),
                    _ => tokio::time::sleep(TICK).await,
                }
            }
        };
        tokio::join!(following, ticking);
    }

    /// Warns every station, and accounts for what they are never shown.
    pub(crate) async fn finish(&self) {
        self.with(Gateway::warn_of_shutdown);
        let mut changed = self.changed.subscribe();
        let quiet = async {
            while !self.with(|gateway| gateway.is_quiet()) {
                _ = timeout(TICK / 20, changed.changed()).await;
            }
        };
        _ = timeout(FAREWELL, quiet).await;
        self.with(Gateway::shut_down);
    }

    /// Serves one terminal until it goes. It has an address, or else a user who is vouched for.
    pub(crate) async fn attend(
        &self,
        mut socket: impl AsyncRead + AsyncWrite + Unpin,
        wire: Wire,
        address: Option<IpAddr>,
        user: Option<String>,
    ) {
        match self.with(|gateway| gateway.connect(wire, address, user)) {
            Ok(id) => attendant::attend(&self.seat(Party::Station(id)), id, &mut socket).await,
            Err(why) => {
                drop(timeout(FAREWELL, socket.write_all(format!("{why}\r\n").as_bytes())).await)
            }
        }
        _ = timeout(FAREWELL, socket.shutdown()).await;
    }

    pub(crate) async fn handle(self: Arc<Self>, request: Request) {
        let asker =
            Asker { process: request.from().into(), user: self.context.host.user(request.user()) };
        let is_terminal = request.body.is_empty();
        match serve::decode::<StationRequest>(&request) {
            Ok(wanted) if !request.is_connection() => {
                serve::reply(request, Ok(self.with(|gateway| gateway.call(&asker, wanted))))
            }
            Ok(wanted) if is_terminal || wanted.action() == StationAction::Open => {
                let Ok(connection) = request.accept().await else { return };
                match is_terminal {
                    true => {
                        self.attend(&connection, Wire::Plain, None, Some(asker.user.name.clone()))
                            .await
                    }
                    false => self.serve_file(&connection, asker, wanted).await,
                }
            }
            _ => request
                .refuse(cannot("this is no request to open a file; see terminals.proto").message()),
        }
    }

    async fn serve_file(&self, connection: &Connection, asker: Asker, terms: StationRequest) {
        let number = self.with(|gateway| gateway.open(asker, terms));
        let seat = self.seat(Party::File(number));
        let telling = async {
            while let Ok(event) = seat.until(|gateway| gateway.take_event(number).transpose()).await
            {
                Messages::send(connection, &event).await?;
            }
            connection.end_data()
        };
        let hearing = async {
            let mut requests = Messages::default();
            while let Ok(Some(request)) = requests.recv(connection).await {
                seat.until(|gateway| gateway.wants_request(number).then_some(())).await;
                self.with(|gateway| gateway.request(number, request));
            }
        };
        let ended = async {
            seat.until(|gateway| gateway.has_ended(number).then_some(())).await;
            tokio::time::sleep(FAREWELL).await;
        };
        tokio::select! {
            _ = telling => {}
            () = hearing => {}
            () = ended => {}
        }
    }
}
