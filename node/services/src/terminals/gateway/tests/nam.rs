use prost::Message;
use trunkline_client::{Disposition, Error, Event};
use trunkline_proto::v1::{Characteristics, Failure, TerminalSignal};

use super::*;

fn failure(disposition: Disposition) -> Error {
    Failure::refused(disposition, "why").into()
}

impl Script {
    fn with_application() -> (Self, Id) {
        let mut script = Self::open();
        let id = script.connect(1);
        script.choose(id, "first");
        (script, id)
    }

    fn write(&mut self, id: Id, bytes: impl AsRef<[u8]>) {
        self.0.application_event(id, Ok(Event::Block(Block::new(bytes.as_ref().to_vec()))));
    }

    fn signal(&mut self, id: Id, signal: TerminalSignal) -> String {
        self.0.application_event(
            id,
            Ok(Event::Block(Block::new(signal.encode_to_vec()).qualified())),
        );
        self.screen(id)
    }

    fn end(&mut self, id: Id, next: &str) -> String {
        self.signal(id, TerminalSignal { next: Some(next.into()), ..Default::default() })
    }

    /// Gives the gateway's answer.
    fn set(&mut self, id: Id, change: Characteristics) -> TerminalSignal {
        self.signal(id, TerminalSignal { characteristics: Some(change), ..Default::default() });
        TerminalSignal::decode(self.blocks(id).remove(0).data).unwrap()
    }
}

#[test]
fn an_application_says_what_becomes_of_its_terminal() {
    let (mut script, id) = Script::with_application();
    script.0.set_clock(Duration::from_secs(3723));
    assert_eq!(script.end(id, "second"), "FIRST CONNECT TIME 01.02.03.\n");
    script.accept(id, "second"); // 12
    script.end(id, "absent");
    script.0.connected(id, Err(Some(failure(Disposition::BadGenericName))));
    assert_eq!(script.screen(id), "?? 57 : APPLICATION NOT PRESENT\nAPPLICATION: "); // 13

    script.edit(|tables| tables.users[0].call = vec!["first".into()]);
    script.sign_on(id, "ann");
    for (next, words) in [
        ("", "APPLICATION: "),
        ("second", "USER ACCESS NOT POSSIBLE - CONTACT NETWORK ADMIN"),
        ("HELLO", "?? 69"),
    ] {
        script.choose(id, "first");
        assert!(script.end(id, next).contains(words), "{next}");
    }
    script.choose(id, "first");
    script.0.application_event(id, Err(failure(Disposition::ConnectionAborted)));
    assert!(script.screen(id).starts_with("APPLICATION FAILED")); // 38
    script.choose(id, "first");
    script.end(id, "LOGOUT");
    assert_eq!(script.0.take_output(id), None);
}

#[test]
fn a_connection_that_is_handed_on_keeps_to_the_users_range() {
    let (mut script, id) = Script::with_application();
    script.edit(|tables| {
        (tables.users[1].range, tables.classes) =
            (range(1, 5), vec![Class { level: Some(9), ..class("secret") }])
    });
    script.0.application_event(id, Ok(Event::PeerChanged("second@n2/1/1".into())));
    assert_eq!(script.0.status(id).application, "second");
    script.0.application_event(id, Ok(Event::PeerChanged("secret@n2/1/2".into())));
    assert_eq!(script.orders(id), [Order::Leave]);
}

#[test]
fn automatic_login_and_primary_and_mandatory_applications() {
    let mut script = Script::open();
    script.edit(|tables| {
        tables.stations[0] = Row { user: "ann".into(), application: "main".into(), ..row(1) };
        tables.stations[1] =
            Row { user: "ann".into(), application: "main".into(), mandatory: true, ..row(2) };
    });
    let [primary, mandatory] = [1, 2].map(|number| script.connect(number));
    assert!(
        matches!(&script.orders(primary)[..], [Order::Begin(Work::Connect { class, .. }, user)] if class == "main" && user == "ann")
    );
    script.0.connected(primary, Ok(()));
    script.end(primary, "");
    script.enter(primary, "");
    script.accept(primary, "main");

    script.accept(mandatory, "main");
    assert!(script.end(mandatory, "other").contains("USER ACCESS NOT POSSIBLE"));
    assert_eq!(script.0.take_output(mandatory), None);
}

#[test]
fn one_terminal_for_each_user_and_for_each_station() {
    let mut script = Script::open();
    script.edit(|tables| tables.classes.push(Class { one_terminal: true, ..class("mail") }));
    let ids = [1, 2].map(|number| script.connect(number));
    for id in ids {
        script.sign_on(id, "ann");
    }
    script.choose(ids[0], "mail");
    assert!(script.enter(ids[1], "mail").starts_with("?? 34")); // 6
    let twin = script.connect(1);
    assert!(script.0.status(twin).name.starts_with('t'));
    assert!(script.enter(twin, "@STN s3").starts_with("?? 43"), "it has an address");
}

#[test]
fn a_long_line_arrives_in_blocks_and_output_in_whole_characters() {
    let (mut script, id) = Script::with_application();
    script.set(id, Characteristics { block_size: Some(100), ..Default::default() });
    script.enter(id, &"x".repeat(170));
    assert_eq!(
        script.blocks(id),
        [Block::new("x".repeat(100)).more(), Block::new("x".repeat(70) + "\n")]
    ); // 17
    "é字".bytes().for_each(|byte| script.write(id, [byte]));
    assert_eq!(script.screen(id), "é字");
}

#[test]
fn a_break_drops_output_and_a_letter_does_not() {
    let (mut script, id) = Script::with_application();
    script.write(id, "kept");
    script.0.typed(id, b"\x10a");
    assert_eq!(
        (script.screen(id), script.orders(id)),
        ("kept".into(), vec![Order::Attention(b'a')])
    );
    script.write(id, "dropped");
    script.0.typed(id, b"early\n");
    assert_eq!(script.blocks(id), [Block::new("early\n")]);
    script.0.typed(id, b"\x14");
    assert_eq!((script.screen(id), script.orders(id)), (String::new(), vec![Order::Break(2)])); // 25
}

#[test]
fn characteristics_change_wholly_or_not_at_all_and_raw_mode_ends_with_the_application() {
    let (mut script, id) = Script::with_application();
    assert!(
        script
            .set(id, Characteristics { width: Some(40), length: Some(3), ..Default::default() })
            .failure
            .is_some()
    );
    assert_eq!(script.set(id, Characteristics::default()).characteristics.unwrap().width(), 0); // 31

    script.set(id, Characteristics { echo: Some(true), ..Default::default() });
    script.signal(id, TerminalSignal { hide_next: true, ..Default::default() });
    assert_eq!(script.enter(id, "secret\nshown"), "\nshown\n"); // 32
    script.blocks(id);

    script.set(id, Characteristics { raw: Some(true), ..Default::default() });
    script.write(id, "\x1b[2J");
    assert_eq!(
        (script.enter(id, "@END\x03"), script.blocks(id)),
        ("\x1b[2J".into(), vec![Block::new("@END\x03\n")])
    );
    script.end(id, "");
    assert!(script.enter(id, "@END").contains("?? 57"));
}

#[test]
fn a_user_can_leave_an_application_that_reads_nothing() {
    let (mut script, id) = Script::with_application();
    script.enter(id, &"x\n".repeat(40));
    assert!(script.enter(id, "@END").contains("CONNECT TIME"));
}
