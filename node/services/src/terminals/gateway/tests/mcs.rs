use trunkline_proto::v1::{
    Denial,
    StationAction::*,
    StationEventKind as Kind,
    StationFileKind::{self, Controller, Simple, Unspecified as Plain},
};

use super::*;

impl Script {
    fn with_stations() -> (Self, [Id; 2]) {
        let mut script = Self::open();
        let ids = [1, 2].map(|number| script.connect(number));
        (script, ids)
    }

    fn file(&mut self, kind: StationFileKind, stations: &str) -> u32 {
        self.0.open(admin(), StationRequest { kind: kind.into(), ..request(Open, stations) })
    }

    /// Answers the approval that a controller has last been asked for.
    fn approve(&mut self, controller: u32, verdict: StationRequest) {
        let asked = self.events(controller).pop().unwrap();
        assert_eq!(asked.kind(), Kind::Approval);
        self.0.request(
            controller,
            StationRequest { action: Approve.into(), tag: asked.tag, ..verdict },
        );
    }

    /// Opens a file at station 1, which `below` approves, and is then reached by `*`.
    fn stack(&mut self, kind: StationFileKind, below: u32) -> u32 {
        let file = self.file(kind, "1");
        self.approve(below, StationRequest { signal: "*".into(), ..Default::default() });
        file
    }

    fn denial(&mut self, file: u32) -> Denial {
        self.events(file).pop().unwrap().denial()
    }

    fn input(&mut self, file: u32) -> Vec<String> {
        self.events(file)
            .into_iter()
            .filter(|event| event.kind() == Kind::Input)
            .map(|event| event.text)
            .collect()
    }

    fn output(&mut self, file: u32, text: &str) {
        self.0.request(file, StationRequest { text: text.into(), ..request(Send, "1") });
    }
}

fn participating() -> StationRequest {
    StationRequest { participating: true, ..Default::default() }
}

#[test]
fn a_database_controller_and_an_inventory_program() {
    let (mut script, [id, _]) = Script::with_stations();
    let database = script.file(Controller, "1");
    assert_eq!(script.events(database)[0].stations[0].number, 1); // 4
    let inventory = script.stack(Plain, database);
    assert_eq!(
        script.enter(id, "count\n*menu\n@HELP\n**star"),
        "",
        "the supervisor is out of reach"
    );
    assert_eq!(script.input(inventory), ["count", "@HELP", "*star"]);
    assert_eq!(script.input(database), ["*menu"]); // 1

    script.0.request(database, StationRequest { file: inventory, ..request(Detach, "1 2") });
    assert_eq!(script.events(database).pop().unwrap().stations.len(), 1);
    assert!(script.enter(id, "x\n@HELP").contains("@SGN"));
    assert_eq!(script.input(database), ["x"]); // 2
    script.output(inventory, "late");
    assert_eq!(script.denial(inventory), Denial::BadStation); // 15
}

#[test]
fn a_formatter_that_participates() {
    let (mut script, [id, _]) = Script::with_stations();
    let formatter = script.file(Controller, "1");
    let inventory = script.file(Simple, "1");
    script.approve(formatter, participating());
    assert_eq!(script.denial(inventory), Denial::Unspecified); // 10
    assert!(script.enter(id, "count\n@HELP").contains("@SGN"));
    script.output(inventory, "17");
    let seen = Vec::from_iter(
        script.events(formatter).into_iter().map(|event| (event.kind(), event.file, event.text)),
    );
    assert_eq!(
        seen,
        [(Kind::Input, inventory, "count".into()), (Kind::Output, inventory, "17".into())]
    ); // 8
    assert!(script.input(inventory).is_empty() && script.screen(id).is_empty());
    script.0.request(
        formatter,
        StationRequest { file: inventory, text: "COUNT".into(), ..request(Inject, "1") },
    );
    script.output(formatter, "17 in stock");
    assert_eq!(
        (script.input(inventory), script.screen(id)),
        (vec!["COUNT".into()], "17 in stock\n".into())
    );

    let rival = script.file(Controller, "1");
    script.approve(formatter, participating());
    assert_eq!(script.denial(rival), Denial::FaultyReply);
    assert!(
        matches!(&script.events(formatter)[..], [closed] if closed.kind() == Kind::Closed && closed.failure.is_some())
    ); // 9
}

#[test]
fn a_user_exit_sees_the_supervisors_traffic_at_every_station() {
    let mut script = Script::open();
    script.edit(|tables| tables.trancodes.push(code("ENQ", "stock", None)));
    let exit = script.0.open(
        admin(),
        StationRequest {
            action: Open.into(),
            kind: Controller.into(),
            stations: vec!["s*".into()],
            ..participating()
        },
    );
    let id = script.connect(1);
    script.enter(id, "ENQ 1");
    assert!(script.input(exit) == ["ENQ 1"] && script.orders(id).is_empty()); // GEMCOS 20
    script.0.request(exit, StationRequest { text: "ENQ 2".into(), ..request(Inject, "1") });
    assert!(matches!(script.work(id), Work::Call { line, .. } if line == "ENQ 2"));
    script.0.replied(id, "stock", Ok((b"none", &Headers::new())));
    assert_eq!((script.screen(id), script.events(exit)[0].kind()), (String::new(), Kind::Output));
}

#[test]
fn openings_are_refused_with_a_reason() {
    let (mut script, _) = Script::with_stations();
    let [mut top, _other] = ["1", "2"].map(|station| script.file(Controller, station));
    let dummy = script.file(Controller, "");
    for (stations, denial) in
        [("1 2", Denial::Locked), ("", Denial::StationCount), ("7", Denial::BadStation)]
    {
        let file = script.file(Plain, stations);
        assert_eq!(script.denial(file), denial); // 5, 6
        assert_eq!(script.0.take_event(file), Err(()));
    }
    script.0.request(dummy, request(Attach, "1 2"));
    assert_eq!(script.denial(dummy), Denial::Locked); // 12

    let unanswered = script.file(Plain, "1");
    script.0.set_clock(Duration::from_secs(10));
    script.0.tick();
    assert_eq!(script.denial(unanswered), Denial::Refused);
    for _ in 2..20 {
        top = script.stack(Controller, top);
    }
    script.0.request(dummy, request(Attach, "1"));
    script.approve(top, StationRequest::default());
    assert_eq!(script.denial(dummy), Denial::TooDeep); // 3

    let (mut script, _) = Script::with_stations();
    let modest = script.0.open(admin(), StationRequest { count: 1, ..request(Open, "1 2") });
    assert_eq!(script.events(modest)[0].stations.len(), 1); // 7
    let (second, user) =
        (script.file(Plain, "1"), User { stations: vec!["s2".into()], ..user("ann") }.into());
    assert_eq!(script.denial(second), Denial::Locked);
    let forbidden = script.0.open(Asker { user, ..admin() }, request(Open, "1"));
    assert!(script.events(forbidden)[0].failure.as_ref().unwrap().message.contains("`stations`"));
}

#[test]
fn attaching_detaching_and_closing() {
    let (mut script, [id, _]) = Script::with_stations();
    let (b, a) = (script.file(Controller, "1"), script.file(Controller, ""));
    script.0.request(a, request(Attach, "1"));
    script.approve(b, request(Approve, "1 7"));
    assert_eq!(script.denial(a), Denial::FaultyReply);
    assert!(
        matches!(&script.events(b)[..], [told] if told.kind() == Kind::Detached && told.failure.is_some())
    ); // 13
    script.0.request(a, request(Attach, "1"));
    script.approve(b, StationRequest::default());
    assert_eq!(script.0.status(id).stack, [b, a]); // 11

    let (mut script, [id, _]) = Script::with_stations();
    let a = script.file(Controller, "1");
    let b = script.stack(Controller, a);
    let c = script.stack(Plain, b);
    script.0.request(a, StationRequest { file: c, ..request(Detach, "1") });
    assert_eq!(script.denial(a), Denial::BadFile);
    script.0.request(a, StationRequest { file: b, ..request(Detach, "1") });
    assert_eq!(script.0.status(id).stack, [a]); // 14

    let d = script.stack(Plain, a);
    script.enter(id, "last");
    script.0.close(a);
    assert_eq!((script.input(d), script.0.take_event(d)), (vec!["last".into()], Err(()))); // 16
    assert_eq!(script.screen(id), "APPLICATION: ");
}

#[test]
fn receipts_acknowledgements_and_queued_output() {
    let (mut script, [id, _]) = Script::with_stations();
    let controller = script.file(Controller, "1");
    let program = script.stack(Simple, controller);
    script.0.request(
        program,
        StationRequest { text: "x".into(), receipts: true, tag: 65, ..request(Send, "1") },
    );
    script.0.take_output(id);
    assert!(script.events(controller).is_empty(), "it is still being written");
    script.screen(id);
    assert!(
        matches!(&script.events(controller)[..], [receipt] if (receipt.kind(), receipt.tag) == (Kind::Receipt, 65))
    ); // 17

    script.change("1", StationChange { acknowledge: Some(true), ..Default::default() });
    script.enter(id, "one\ntwo");
    assert_eq!(script.input(program), ["one"]);
    script.0.request(controller, request(Acknowledge, "1"));
    assert_eq!(script.input(program), ["two"]);

    script.hold("1", true);
    "12345".matches(|_| true).for_each(|text| script.output(program, text));
    script.0.request(controller, StationRequest { file: program, ..request(Files, "") });
    script.0.request(controller, StationRequest { count: 3, ..request(Recall, "1") });
    script.0.request(controller, request(Remove, "1"));
    let [info, recalled, removed] = script.events(controller).try_into().unwrap();
    assert_eq!((info.files[0].approver, info.files[0].stations["s1"]), (controller, 5));
    assert_eq!(
        (recalled.count, recalled.recalled.concat(), removed.count, removed.recalled.len()),
        (3, "123".into(), 2, 0)
    ); // 18, 19

    script.output(program, "never");
    script.0.shut_down();
    assert!(
        script
            .events(controller)
            .iter()
            .any(|event| event.kind() == Kind::Returned && event.text == "never")
    );
    assert_eq!(script.0.take_event(controller), Err(())); // 20
}

#[test]
fn no_order_of_events_leaves_a_stack_and_its_files_at_odds() {
    use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
    for seed in 0..200 {
        let (mut random, (mut script, _)) = (StdRng::seed_from_u64(seed), Script::with_stations());
        for _ in 0..200 {
            let (files, ids) = (Vec::from_iter(script.0.files.keys().copied()), script.0.ids());
            let wanted = StationRequest {
                action: random.random_range(0..16),
                kind: random.random_range(0..4).min(2),
                tag: script.0.approvals.keys().next().copied().unwrap_or(0),
                file: files.choose(&mut random).copied().filter(|_| random.random()).unwrap_or(0),
                participating: random.random_bool(0.2),
                output_only: random.random_bool(0.1),
                ..request(Open, ["", "1", "2", "*"].choose(&mut random).unwrap())
            };
            match (random.random_range(0..16), files.choose(&mut random), ids.choose(&mut random)) {
                (0, Some(&file), _) => script.0.close(file),
                (1, _, Some(&id)) => script.0.disconnect(id),
                (2, ..) => drop(script.connect(random.random_range(1..3))),
                (3, _, Some(&id)) => drop(
                    script.enter(id, ["x y", "@END", "@BYE", "\x03"].choose(&mut random).unwrap()),
                ),
                (4..7, ..) => drop(script.0.open(admin(), wanted)),
                (7..10, Some(&file), _) => {
                    script.0.request(file, StationRequest { action: Approve.into(), ..wanted })
                }
                (_, Some(&file), _) => script.0.request(file, wanted),
                _ => {}
            }
            for (id, station) in &script.0.stations {
                let stack =
                    Vec::from_iter(station.stack.iter().map(|(file, _)| &script.0.files[file]));
                assert!(
                    stack.iter().all(|file| file.is_open && file.stations.contains(id)),
                    "seed {seed}"
                );
                assert!(stack.iter().rev().skip(1).all(|file| file.controls()), "seed {seed}");
            }
        }
    }
}
