//! Drives one station: its socket, its application's connection, and the work that it orders.

use std::{future::pending, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::Mutex,
    time::{sleep, timeout},
};
use trunkline_client::{Client, Connection, Discard, Error, Event, Options};
use trunkline_proto::v1::{StationAction, StationRequest, StationStatus};

use super::{
    FAREWELL, Seat,
    gateway::{Gateway, Id, Order, Work},
    operator,
};
use crate::context::Context;

/// How long work may go on after a terminal has sent its last byte.
const AFTER_INPUT: Duration = Duration::from_secs(30);

/// A client that acts as the station's user.
struct Session {
    user: String,
    options: Options,
    client: Client,
    _pass: Box<dyn Send + Sync>,
}

/// What to tell the gateway when a piece of work has ended.
type Outcome = Box<dyn FnOnce(&mut Gateway) + Send>;

struct Attendant<'a> {
    seat: &'a Seat<'a>,
    context: &'a Context,
    id: Id,
    session: Mutex<Option<Session>>,
}

pub(super) async fn attend(seat: &Seat<'_>, id: Id, socket: impl AsyncRead + AsyncWrite) {
    let attendant =
        Attendant { seat, context: &seat.terminals.context, id, session: Mutex::default() };
    let (reader, writer) = tokio::io::split(socket);
    let overdue = async {
        seat.until(|gateway| gateway.is_closing(id).then_some(())).await;
        sleep(FAREWELL).await;
    };
    tokio::select! {
        // Orders come first, so that an application is left in order before the socket closes.
        biased;
        () = attendant.follow_orders() => {}
        _ = attendant.read(reader) => {}
        _ = attendant.write(writer) => {}
        () = overdue => {}
    }
    if let Some(session) = attendant.session.into_inner() {
        _ = timeout(FAREWELL, session.client.close()).await;
    }
}

impl Attendant<'_> {
    fn with<T>(&self, turn: impl FnOnce(&mut Gateway) -> T) -> T {
        self.seat.terminals.with(turn)
    }

    async fn read(&self, mut reader: impl AsyncRead + Unpin) -> std::io::Result<()> {
        let (id, mut bytes) = (self.id, [0; 512]);
        loop {
            self.seat.until(|gateway| gateway.wants_input(id).then_some(())).await;
            match reader.read(&mut bytes).await? {
                0 => break,
                length => self.with(|gateway| gateway.typed(id, &bytes[..length])),
            }
            // An endless terminal must not keep the thread.
            tokio::task::yield_now().await;
        }
        // It may have closed only its own direction, and still read.
        _ = timeout(AFTER_INPUT, self.seat.until(|gateway| gateway.end_input(id).then_some(())))
            .await;
        _ = timeout(
            FAREWELL,
            self.seat.until(|gateway| (!gateway.has_application(id)).then_some(())),
        )
        .await;
        self.with(|gateway| gateway.close_station(id));
        pending().await
    }

    async fn write(&self, mut writer: impl AsyncWrite + Unpin) -> std::io::Result<()> {
        let next = |gateway: &mut Gateway| {
            Some(gateway.take_output(self.id))
                .filter(|next| next.as_ref().is_none_or(|bytes| !bytes.is_empty()))
        };
        while let Some(bytes) = self.seat.until(next).await {
            writer.write_all(&bytes).await?;
            writer.flush().await?;
        }
        Ok(())
    }

    async fn follow_orders(&self) {
        let (id, mut application) = (self.id, None::<Connection>);
        let mut work: BoxFuture<'_, (Outcome, Option<Connection>)> = pending().boxed();
        loop {
            tokio::select! {
                biased;
                order = self.seat.until(|gateway| gateway.take_order(id)) => match order {
                    Order::Begin(wanted, user) => work = self.perform(wanted, user).boxed(),
                    Order::Abandon => work = pending().boxed(),
                    Order::Forward { to, text, is_diverted } => self.forward(&to, text, is_diverted).await,
                    // A signal that the application has not yet answered makes another pointless.
                    Order::Break(code) => application.iter().for_each(|to| drop(to.send_break(code, Discard::Input))),
                    Order::Attention(letter) => application.iter().for_each(|to| drop(to.attention(letter.into()))),
                    Order::EndInput => application.iter().for_each(|to| drop(to.end_data())),
                    Order::Leave => application.take().iter().for_each(|to| drop(to.end_data())),
                },
                (outcome, connection) = &mut work => {
                    work = pending().boxed();
                    if self.with(|gateway| (!gateway.is_abandoned(id)).then(|| outcome(gateway))).is_some() {
                        application = connection.or(application);
                    }
                }
                () = self.feed(application.as_ref()) => {}
                event = self.listen(application.as_ref()) => self.with(|gateway| gateway.application_event(id, event)),
            }
        }
    }

    async fn feed(&self, application: Option<&Connection>) {
        let Some(connection) = application else { return pending().await };
        let block = self.seat.until(|gateway| gateway.traffic(self.id).0).await;
        // If the connection has ended, reading it will say so.
        _ = connection.send_block(block).await;
        self.with(|gateway| gateway.sent(self.id));
    }

    async fn listen(&self, application: Option<&Connection>) -> Result<Event, Error> {
        let Some(connection) = application else { return pending().await };
        tokio::select! {
            biased;
            () = self.seat.until(|gateway| gateway.traffic(self.id).1.then_some(())) => connection.recv().await,
            urgent = connection.recv_urgent() => urgent,
        }
    }

    async fn session(&self, user: &str) -> Result<(Client, Options), Error> {
        let mut slot = self.session.lock().await;
        if let Some(old) = slot.take_if(|old| old.user != user || old.client.failure().is_some()) {
            old.client.close().await;
        }
        let session = match &mut *slot {
            Some(session) => session,
            None => {
                let (options, _pass) = self.context.host.attach_as(user);
                let client = options.clone().reconnect(false).connect().await?;
                slot.insert(Session { user: user.into(), options, client, _pass })
            }
        };
        Ok((session.client.clone(), session.options.clone()))
    }

    /// Whether another node has such a station. One that is out of reach is taken to have none.
    async fn is_elsewhere(&self, pattern: &str, fits: impl Fn(&StationStatus) -> bool) -> bool {
        let request = StationRequest {
            action: StationAction::Status.into(),
            stations: vec![pattern.into()],
            ..Default::default()
        };
        let answers = self
            .context
            .client
            .ask_gateways("", &request)
            .await
            .map(|all| all.items)
            .unwrap_or_default();
        answers
            .iter()
            .flat_map(|answer| &answer.stations)
            .any(|station| station.node != self.context.node && fits(station))
    }

    async fn forward(&self, to: &str, text: String, is_diverted: bool) {
        let (stations, count) = (vec![to.replace('*', "")], is_diverted.into());
        let request = StationRequest {
            action: StationAction::Send.into(),
            stations,
            text,
            count,
            ..Default::default()
        };
        let answers = self.context.client.ask_gateways("", &request).await;
        if !answers.is_ok_and(|all| all.items.iter().any(|answer| !answer.stations.is_empty())) {
            self.with(|gateway| gateway.not_forwarded(self.id, to, request.text));
        }
    }

    async fn perform(&self, work: Work, user: String) -> (Outcome, Option<Connection>) {
        let (id, mut opened) = (self.id, None);
        let outcome: Outcome = match work {
            Work::Login { user, password } => {
                let login = self
                    .context
                    .host
                    .login(self.with(|gateway| gateway.address(id)), user, password)
                    .await;
                Box::new(move |gateway| gateway.signed_on(id, login))
            }
            Work::Claim(name) => {
                let is_taken = self.is_elsewhere(&name, |_| true).await;
                Box::new(move |gateway| gateway.claimed(id, &name, is_taken))
            }
            Work::Call { class, line, headers } => {
                let reply = async {
                    self.session(&user).await?.0.call(&class, line).headers(headers).await
                }
                .await;
                Box::new(move |gateway| {
                    gateway.replied(
                        id,
                        &class,
                        reply
                            .as_ref()
                            .map(|reply| (&reply.body[..], &reply.headers))
                            .map_err(Error::clone),
                    )
                })
            }
            Work::Connect { class, headers, alone } => {
                let has_it = |other: &StationStatus| {
                    other.user == user && Some(&*other.application) == class.split('@').next()
                };
                let connected = match alone && self.is_elsewhere("*", has_it).await {
                    true => Err(None),
                    false => async {
                        self.session(&user).await?.0.connect_to(&class).headers(headers).await
                    }
                    .await
                    .map_err(Some),
                };
                let connected = connected.map(|connection| opened = Some(connection));
                Box::new(move |gateway| gateway.connected(id, connected))
            }
            Work::Command(command) => {
                let lines = match self.session(&user).await {
                    Ok((client, options)) => {
                        operator::carry_out(self.context, &client, options, command).await
                    }
                    Err(error) => Err((74, error.to_string())),
                };
                Box::new(move |gateway| gateway.commanded(id, lines))
            }
        };
        (outcome, opened)
    }
}
