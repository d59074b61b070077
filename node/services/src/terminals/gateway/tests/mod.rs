//! Scripts for the gateway. Their comments give the numbers of the rules in the source systems'
//! lists, which `docs/terminals.md` accounts for.

mod gemcos;
mod mcs;
mod nam;

use trunkline_proto::v1::{
    Class, LevelRange, Station as Row, StationEvent, StationRequest, Trancode, User,
};

use super::*;

struct Script(Gateway);

fn range(low: u32, high: u32) -> Option<LevelRange> {
    Some(LevelRange { low, high })
}

fn user(name: &str) -> User {
    User { name: name.into(), call: vec!["*".into()], ..User::default() }
}

fn class(name: &str) -> Class {
    Class { name: name.into(), ..Class::default() }
}

/// Station N is at the address 127.0.0.N.
fn row(number: u32) -> Row {
    Row {
        name: format!("s{number}"),
        number,
        address: format!("127.0.0.{number}"),
        ..Row::default()
    }
}

fn code(name: &str, class: &str, level: Option<u32>) -> Trancode {
    Trancode { name: name.into(), class: class.into(), level, ..Trancode::default() }
}

fn admin() -> Asker {
    Asker { process: "p".into(), user: User { admin: true, ..user("root") }.into() }
}

fn request(action: api::StationAction, stations: &str) -> StationRequest {
    StationRequest {
        action: action.into(),
        stations: stations.split_whitespace().map(String::from).collect(),
        ..Default::default()
    }
}

impl Script {
    fn new(tables: Tables) -> Self {
        Self(Gateway::new("n1", tables.into(), false, 100))
    }

    /// Anybody may call everything, at the stations 1 to 5.
    fn open() -> Self {
        Self::new(Tables {
            users: vec![user("ann"), user("anonymous")],
            stations: (1..=5).map(row).collect(),
            ..Tables::default()
        })
    }

    fn edit(&mut self, edit: impl FnOnce(&mut Tables)) {
        let mut tables = Tables::clone(&self.0.tables);
        edit(&mut tables);
        self.0.set_tables(tables.into());
    }

    fn connect(&mut self, number: u8) -> Id {
        let id = self.0.connect(Wire::Plain, Some([127, 0, 0, number].into()), None).unwrap();
        if let Some(Order::Begin(Work::Claim(name), _)) = self.0.take_order(id) {
            self.0.claimed(id, &name, false);
        }
        self.screen(id);
        id
    }

    fn screen(&mut self, id: Id) -> String {
        let chunks =
            std::iter::from_fn(|| self.0.take_output(id).filter(|bytes| !bytes.is_empty()));
        String::from_utf8(chunks.flatten().collect()).unwrap().replace("\r\n", "\n")
    }

    fn orders(&mut self, id: Id) -> Vec<Order> {
        std::iter::from_fn(|| self.0.take_order(id)).collect()
    }

    /// Types a line, and gives what is then shown.
    fn enter(&mut self, id: Id, line: &str) -> String {
        self.0.typed(id, format!("{line}\n").as_bytes());
        self.screen(id)
    }

    fn work(&mut self, id: Id) -> Work {
        match self.orders(id).pop() {
            Some(Order::Begin(work, _)) => work,
            other => panic!("no work was ordered, but {other:?}"),
        }
    }

    fn sign_on(&mut self, id: Id, name: &str) -> String {
        self.enter(id, &format!("@SGN {name} secret"));
        assert_eq!(self.work(id), Work::Login { user: name.into(), password: "secret".into() });
        self.0.signed_on(id, Login::Accepted(name.into()));
        self.screen(id)
    }

    /// The application that the station has asked for accepts.
    fn accept(&mut self, id: Id, wanted: &str) {
        assert!(matches!(self.work(id), Work::Connect { class, .. } if class == wanted));
        self.0.connected(id, Ok(()));
    }

    fn choose(&mut self, id: Id, class: &str) {
        self.enter(id, class);
        self.accept(id, class);
    }

    /// What the application has been sent.
    fn blocks(&mut self, id: Id) -> Vec<Block> {
        std::iter::from_fn(|| self.0.traffic(id).0.inspect(|_| self.0.sent(id))).collect()
    }

    fn events(&mut self, file: u32) -> Vec<StationEvent> {
        std::iter::from_fn(|| self.0.take_event(file).ok().flatten()).collect()
    }

    fn send(&mut self, stations: &str, text: &str) -> StationEvent {
        self.0.call(
            &admin(),
            StationRequest { text: text.into(), ..request(api::StationAction::Send, stations) },
        )
    }

    fn change(&mut self, stations: &str, change: StationChange) -> StationEvent {
        self.0.call(
            &admin(),
            StationRequest {
                change: Some(change),
                ..request(api::StationAction::Change, stations)
            },
        )
    }

    fn hold(&mut self, stations: &str, held: bool) {
        self.change(stations, StationChange { ready: Some(!held), ..Default::default() });
    }
}
