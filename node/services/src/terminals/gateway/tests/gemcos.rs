use trunkline_client::{Disposition, Error};
use trunkline_proto::v1::{Failure, StationAction::*};

use super::{commands::*, *};

/// The network of the manual's Appendix G.
fn appendix_g() -> Script {
    let ranged = |name, low, high| User { range: range(low, high), ..user(name) };
    let leveled = |name, level| Class { level: Some(level), ..class(name) };
    Script::new(Tables {
        users: vec![
            User { admin: true, ..ranged("aaab", 1, 99) },
            ranged("bbbb", 50, 75),
            ranged("bbbd", 25, 50),
            ranged("bbbe", 10, 50),
            user("kiosk"),
        ],
        classes: vec![leveled("pgma", 25), leveled("pgmb", 50), leveled("pgmc", 75)],
        trancodes: vec![code("ENQ", "pgma", Some(50)), code("UDT", "pgma", Some(10))],
        stations: vec![
            Row { exempt: true, user: "kiosk".into(), range: range(50, 50), ..row(1) },
            Row { manager: true, ..row(2) },
            row(3),
            row(4),
        ],
        ..Tables::default()
    })
}

/// The number of a refusal, or else the class that gets the line.
fn verdict(script: &mut Script, id: Id, line: &str) -> String {
    let shown = script.enter(id, line);
    if let Some(refusal) = shown.strip_prefix("?? ") {
        return refusal[..2].into();
    }
    match script.work(id) {
        Work::Call { class, line: body, .. } => {
            assert_eq!(body, line);
            script.0.replied(id, &class, Ok((b"", &Headers::new())));
            class
        }
        Work::Connect { class, .. } => {
            script.0.connected(id, Ok(()));
            script.enter(id, "@END");
            class
        }
        _ => {
            script.0.commanded(id, Ok(Vec::new()));
            script.screen(id).trim().into()
        }
    }
}

#[test]
fn the_matrix_of_appendix_g() {
    for (name, expected) in [
        ("aaab", "pgma pgma pgma pgmb pgmc"),
        ("bbbb", "pgma 66 65 pgmb pgmc"),
        ("bbbd", "pgma 66 pgma pgmb 65"),
        ("bbbe", "pgma pgma pgma pgmb 65"),
        ("", "pgma 66 65 pgmb 65"),
    ] {
        for number in if name.is_empty() { 1..2 } else { 2..4 } {
            let mut script = appendix_g();
            let id = script.connect(number);
            if !name.is_empty() {
                script.sign_on(id, name);
            }
            let verdicts = ["ENQ 1", "UDT 1", "pgma", "pgmb", "pgmc"]
                .map(|line| verdict(&mut script, id, line));
            assert_eq!(verdicts.join(" "), expected, "{name}");
            // 10
            assert_eq!(
                verdict(&mut script, id, "@HLT"),
                if (name, number) == ("aaab", 2) { OK } else { "67" }
            );
        }
    }
}

#[test]
fn a_line_goes_by_its_code_or_else_to_the_application() {
    let mut script = appendix_g();
    script.edit(|tables| {
        tables.trancodes.extend([
            Trancode { column: Some(3), ..code("X", "pgmc", None) },
            code("ENQ2", "pgmb", None),
        ])
    });
    let id = script.connect(1);
    assert_eq!(verdict(&mut script, id, "no code here"), "57"); // 3
    assert_eq!(
        ["éé x", "ééX1", "enq2"].map(|line| verdict(&mut script, id, line)),
        ["57", "pgmc", "pgmb"]
    );
    script.choose(id, "pgmb");
    assert_eq!(verdict(&mut script, id, "ENQ17"), "pgma"); // 1
    script.enter(id, "ENQUIRE\n@@at");
    assert_eq!(script.blocks(id), [Block::new("ENQUIRE\n"), Block::new("@at\n")]); // 2

    script.enter(id, "ENQ");
    script.0.replied(
        id,
        "pgma",
        Err(Error::from(Failure::refused(Disposition::ClassDisabled, "off"))),
    );
    assert!(script.screen(id).starts_with("?? 58 : CLASS_DISABLED")); // 4
    script.enter(id, "ENQ");
    script.0.replied(
        id,
        "pgma",
        Ok((b"for 3", &[("trunkline-station".into(), "3".into())].into())),
    );
    assert_eq!(
        script.orders(id).pop(),
        Some(Order::Forward { to: "3".into(), text: "for 3".into(), is_diverted: false })
    ); // 5
}

#[test]
fn signing_on_and_off() {
    let mut script = appendix_g();
    let [exempt, first, second] = [1, 3, 4].map(|number| script.connect(number));
    assert_eq!(["ENQ", "@RSS"].map(|line| verdict(&mut script, first, line)), ["64", "64"]); // 6
    assert!(script.orders(first).is_empty());
    for id in [first, second] {
        assert!(script.sign_on(id, "bbbb").starts_with("?? 68 : bbbb SIGNED ON AT 1970")); // 8
    }
    for (id, line) in [(first, "@SGN a b"), (exempt, "@SGN a b"), (exempt, "@BYE")] {
        assert_eq!(verdict(&mut script, id, line), "63"); // 7
    }
    assert_eq!(
        [verdict(&mut script, first, "@BYE"), verdict(&mut script, first, "ENQ")],
        ["69", "64"]
    );

    assert_eq!(script.enter(first, "@SGN") + &script.enter(first, "bbbb"), "USER: PASSWORD: ");
    assert!(script.0.stations[&first].device.hides);
    script.enter(first, "@ odd: one");
    assert_eq!(
        script.work(first),
        Work::Login { user: "bbbb".into(), password: "@ odd: one".into() }
    );
    script.0.signed_on(first, Login::Disabled);
    assert!(script.screen(first).starts_with("?? 62")); // 9

    script.choose(second, "pgmb");
    script.edit(|tables| tables.users[1].disabled = true);
    assert_eq!(script.orders(second), [Order::Leave]);
    script.screen(second);
    assert_eq!(verdict(&mut script, second, "ENQ"), "64");
    script.0.set_clock(SIGN_ON_WITHIN * 2);
    script.0.tick();
    assert!(
        script.screen(second).contains("NOBODY")
            && script.0.take_output(second).is_none()
            && !script.0.is_closing(exempt)
    );
}

#[test]
fn commands_are_read_or_refused_by_number() {
    let mut script = appendix_g();
    let id = script.connect(2);
    script.sign_on(id, "aaab");
    let mistakes = ["@XYZ", "@CLL 1", "@CSR 1 X", "@EUS a/b", "@BRC 1", "@CSQ 1", "@CMF 7 :D"];
    assert_eq!(
        mistakes.map(|line| verdict(&mut script, id, line)),
        ["46", "46", "47", "48", "49", "49", "53"]
    );
    let five = || Stations { node: String::new(), names: vec!["5".into()] };
    for (line, command) in [
        (
            "@BRC:Hi: all",
            Command::Broadcast { to: vec!["*".into()], to_operator: false, text: "Hi: all".into() },
        ),
        (
            "@pq 5 all send 4",
            Command::Pull { from: five(), all: true, fate: Fate::Send("4".into()) },
        ),
        (
            "@CSQ 5 5",
            Command::Change(
                five(),
                StationChange { divert: Some(String::new()), ..Default::default() },
            ),
        ),
    ] {
        script.enter(id, line);
        assert_eq!(script.work(id), Work::Command(command));
        script.0.commanded(id, Ok(Vec::new()));
    }
}

#[test]
fn messages_are_broadcast_pulled_and_diverted() {
    let mut script = Script::open();
    let [one, four, five] = [1, 4, 5].map(|number| script.connect(number));
    script.enter(four, "@TRM lockout");
    script.0.call(&admin(), StationRequest { text: "HI\x1b[2J".into(), ..request(Broadcast, "*") });
    assert_eq!([one, four, five].map(|id| script.screen(id)), ["\nHI^[[2J\n", "", "\nHI^[[2J\n"]); // 11

    script.hold("5", true);
    for text in ["A", "B"] {
        script.send("5", text);
    }
    assert_eq!(
        script.0.call(&admin(), StationRequest { count: 1, ..request(Remove, "5") }).count,
        1
    );
    script.hold("5", false);
    assert_eq!(script.screen(five), "B\n"); // 12

    script.edit(|tables| tables.stations[0].divert = "s4".into());
    script.send("1", "C");
    assert_eq!(
        script.orders(one),
        [Order::Forward { to: "s4".into(), text: "C".into(), is_diverted: true }]
    ); // 13
    script.edit(|tables| tables.stations[0].divert.clear());
    script.send("1", "D");
    assert_eq!(script.screen(one), "D\n");

    let stranger = Asker { user: user("ann").into(), ..admin() };
    assert_eq!(
        script.0.call(&stranger, request(Broadcast, "*")).failure.unwrap().disposition(),
        Disposition::NotPermitted
    );
}

#[test]
fn a_shutdown_accounts_for_every_message() {
    let mut script = Script::open();
    let [held, other] = [1, 2].map(|number| script.connect(number));
    script.hold("1", true);
    for text in ["A", "B"] {
        script.send("1", text);
    }
    script.0.warn_of_shutdown();
    assert!(script.screen(other).contains("IS STOPPING"));
    assert_eq!(verdict(&mut script, other, "x"), "38"); // 19
    let file = script.0.open(admin(), request(Open, "2"));
    assert!(script.events(file)[0].failure.as_ref().unwrap().message.starts_with("36"));
    script.0.shut_down();
    assert_eq!(
        script.0.notes,
        [r#"s1 was not shown 1 bytes from p: "A""#, r#"s1 was not shown 1 bytes from p: "B""#]
    ); // 18
    assert_eq!(script.0.take_output(held), None);
}

#[test]
fn a_terminal_that_reads_nothing_holds_a_bounded_amount() {
    let mut script = Script::open();
    let [deaf, other] = [1, 2].map(|number| script.connect(number));
    let lines = (0..10_000).take_while(|_| {
        script.0.wants_input(deaf).then(|| script.0.typed(deaf, b"@HELP\n")).is_some()
    });
    assert!(lines.count() < 400);
    script.hold("2", true);
    assert_eq!((0..1000).take_while(|_| script.send("2", "x").failure.is_none()).count(), 256);
    script.hold("2", false);
    assert_eq!(script.screen(other).matches('x').count(), 256);

    let browser = script.connect(9);
    script.enter(browser, "POST / HTTP/1.1\nupper");
    assert!(script.orders(browser).is_empty() && script.0.take_output(browser).is_none());
}
