use trunkline_proto::v1::{
    ApplyRequest, Change, Class, Lid, Mode, Nad, Node, RowKey, Table, User, change::Kind,
};

use super::{rows::Record, state::RECEIPTS, *};

mod membership;

impl State {
    fn apply(&mut self, action: Action) -> Receipt {
        self.apply_as(Revision::default(), action)
    }
}

fn member(name: &str, ports: &[u16]) -> Member {
    let addresses = ports.iter().map(|port| format!("host:{port}")).collect();
    Member {
        name: name.into(),
        directory_id: name.into(),
        addresses,
        platform: "test".into(),
        level: 1,
    }
}

/// Nodes n1 and n2, the LID gpu, and the class upper on it.
fn setup() -> [Action; 3] {
    let upper = Class { on: "gpu".into(), ..class("upper") };
    [
        Action::found("cluster".into(), member("n1", &[1])),
        Action::Join(member("n2", &[2, 3])),
        Action::Edit(request(vec![put(lid("gpu", &["n2"])), put(upper)])),
    ]
}

fn state() -> State {
    let mut state = State::new(Image::default());
    setup().into_iter().for_each(|action| assert!(state.apply(action).refusal.is_none()));
    state
}

fn class(name: &str) -> Class {
    Class { name: name.into(), command: vec!["cat".into()], ..Class::default() }
}

fn lid(name: &str, nodes: &[&str]) -> Lid {
    Lid { name: name.into(), nodes: nodes.iter().map(|&n| n.into()).collect(), disabled: false }
}

fn nad(name: &str, node: &str, address: &str) -> Nad {
    Nad { name: name.into(), node: node.into(), address: address.into(), ..Nad::default() }
}

fn anonymous(pattern: &str) -> User {
    User { name: "Anonymous".into(), call: vec![pattern.into()], ..User::default() }
}

fn put(row: impl Record) -> Kind {
    Kind::Put(row.into_row())
}

fn key(table: Table, name: &str) -> RowKey {
    RowKey { table: table.into(), name: name.into() }
}

fn request(changes: Vec<Kind>) -> ApplyRequest {
    let changes = changes.into_iter().map(|kind| Change { kind: Some(kind) }).collect();
    ApplyRequest { changes, request_id: uuid::Uuid::new_v4().to_string(), ..Default::default() }
}

#[track_caller]
fn edit(state: &mut State, changes: Vec<Kind>) -> Receipt {
    let receipt = state.apply(Action::Edit(request(changes)));
    assert_eq!(receipt.refusal, None);
    receipt
}

fn names<R: Record>(rows: &[R]) -> Vec<&str> {
    rows.iter().map(R::name).collect()
}

#[test]
fn each_broken_rule_is_named_and_changes_nothing() {
    let with = |change: fn(&mut Class)| {
        let mut class = class("c");
        change(&mut class);
        put(class)
    };
    let by_hand = |class| put(Class { name: "c".into(), ..class });
    let env = |key: &str, value: &str| [(key.into(), value.into())].into();
    let none = Class::default;
    let cases = [
        (put(class("a b")), "name", "not a valid class name"),
        (put(class("Client")), "name", "reserved"),
        (put(class("FINE")), "name", "twice"),
        (Kind::Add(class("upper").into_row()), "name", "exists"),
        (Kind::Remove(key(Table::Class, "nope")), "name", "does not exist"),
        (Kind::Enable(key(Table::Lid, "nope")), "name", "does not exist"),
        (Kind::Remove(RowKey { table: 99, name: "x".into() }), "table", "no table"),
        (Kind::Put(Default::default()), "", "empty"),
        (put(Node { name: "n9".into(), ..Node::default() }), "", "cannot be edited"),
        (Kind::Remove(key(Table::Node, "n2")), "", "cannot be edited"),
        (put(lid("l", &[])), "nodes", "no nodes"),
        (put(lid("l", &["n9"])), "nodes", "no node n9"),
        (put(lid("N1", &["n1"])), "name", "a node has that name"),
        (Kind::Remove(key(Table::Lid, "gpu")), "", "class upper"),
        (with(|c| c.on = "mars".into()), "on", "mars is no LID or node"),
        (with(|c| c.max = Some(0)), "max", "1 or more"),
        (with(|c| c.min_idle = 5), "min_idle", "above max (4)"),
        (with(|c| (c.min_idle, c.max_idle) = (2, Some(1))), "min_idle", "above max_idle (1)"),
        (with(|c| c.idle_timeout_ms = Some(0)), "idle_timeout_ms", "1 ms and a year"),
        (with(|c| c.start_timeout_ms = Some(u64::MAX)), "start_timeout_ms", "1 ms and a year"),
        (with(|c| c.command = vec![String::new()]), "command", "empty"),
        (with(|c| c.command.push("a\0".into())), "command", "NUL"),
        (with(|c| c.dir = "\0".into()), "dir", "NUL"),
        (with(|c| c.mode = 42), "mode", "no mode 42"),
        (put(Class { env: env("A", "\0"), ..class("c") }), "env", "NUL"),
        (put(Class { env: env("A=B", ""), ..class("c") }), "env", "\"A=B\""),
        (put(Class { env: env("", ""), ..class("c") }), "env", "valid name"),
        (by_hand(Class { mode: Mode::Lines.into(), ..none() }), "mode", "no command"),
        (by_hand(Class { min_idle: 1, ..none() }), "min_idle", "no command"),
        (by_hand(Class { env: env("A", ""), ..none() }), "env", "no command"),
        (by_hand(Class { dir: "/".into(), ..none() }), "dir", "no command"),
        (by_hand(Class { run_as: "me".into(), ..none() }), "run_as", "no command"),
        (put(nad("x", "n9", "h:1")), "node", "no node n9"),
        (put(nad("x", "n1", "h")), "address", "host:port"),
        (put(nad("n1-1", "n1", "elsewhere:1")), "address", "registers it itself"),
        (put(nad("n2-1", "n1", "host:2")), "node", "registers it itself"),
        (Kind::Remove(key(Table::Nad, "n1-1")), "", "last NAD of n1"),
        (put(User { name: "Admin".into(), ..User::default() }), "name", "cluster key"),
        (put(anonymous("a\n*")), "call", "\"a\\n*\" is not a valid pattern"),
        (put(User { admin: true, ..anonymous("*") }), "admin", "anybody could"),
        (Kind::Disable(key(Table::Pid, "n9")), "", "cannot be enabled or disabled"),
    ];
    let mut state = state();
    let before = state.view.tables.clone();
    for (change, field, words) in cases {
        let receipt = state.apply(Action::Edit(request(vec![put(class("fine")), change])));
        let refusal = receipt.refusal.unwrap_or_else(|| panic!("accepted: {words}"));
        assert!(refusal.message.contains(words), "{refusal:?}");
        assert!(refusal.message.contains("; "), "no cure in {refusal:?}");
        assert_eq!((refusal.change, refusal.field.as_str()), (Some(1), field), "{refusal:?}");
        assert_eq!(state.view.tables, before);
    }
}

#[test]
fn addresses() {
    assert_eq!(address("Host-1.Example:07500").unwrap(), "host-1.example:7500");
    assert_eq!(address("[::1]:1").unwrap(), "[::1]:1");
    for text in ["", ":1", "h:", "h:0", "h:65536", "h:+1", "::1:1", "[x]:1", "http://h:1", "a b:1"]
    {
        assert!(address(text).is_err(), "{text}");
    }
}

#[test]
fn rules_are_checked_on_the_result() {
    let mut state = state();
    let later = Class { on: "later".into(), ..class("upper") };
    let remove = |table, name| Kind::Remove(key(table, name));
    edit(&mut state, vec![remove(Table::Lid, "gpu"), put(later), put(lid("later", &["n1"]))]);
    edit(&mut state, vec![remove(Table::Nad, "n1-1"), put(nad("spare", "n1", "h:9"))]);
    assert_eq!(state.view.members[&1].addresses, ["host:1"], "Raft still knows the way");

    let both = request(vec![remove(Table::Nad, "n2-1"), remove(Table::Nad, "n2-2")]);
    assert!(plan(&state.view, both).is_err());
    assert!(plan(&state.view, request(vec![put(nad("spare", "n2", "h:9"))])).is_err());
}

#[test]
fn rows_that_mean_the_same_are_the_same() {
    let mut state = state();
    let first = edit(&mut state, vec![put(lid("all", &["n1", "n2"])), put(anonymous("up*"))]);
    let upper = Class { on: "GPU".into(), mode: Mode::Exec.into(), ..class("Upper") };
    let again = vec![
        put(lid("ALL", &["N2", "n1", "n2"])),
        put(anonymous("UP*")),
        Kind::Add(upper.into_row()),
        Kind::Enable(key(Table::Lid, "Gpu")),
    ];
    let again = edit(&mut state, again);
    assert_eq!((again.revision, again.differences), (first.revision, vec![]));
}

#[test]
fn applying_an_export_changes_nothing() {
    let mut state = state();
    assert_eq!(state.apply(Action::Join(member(&"n".repeat(63), &[4]))).refusal, None);
    edit(&mut state, vec![put(anonymous("*")), Kind::Disable(key(Table::Nad, "n2-1"))]);
    let tables = &state.view.tables;
    let editable = rows::keys(tables).filter(|key| key.0 != Table::Node);
    let export = editable.map(|key| Kind::Put(rows::get(tables, &key).unwrap())).collect();
    assert_eq!(plan(&state.view, ApplyRequest { prune: true, ..request(export) }), Ok(vec![]));
}

#[test]
fn prune_removes_what_is_not_named() {
    let mut state = state();
    let pruning = |changes| Action::Edit(ApplyRequest { prune: true, ..request(changes) });
    let keeps_class_only = state.apply(pruning(vec![Kind::Enable(key(Table::Class, "upper"))]));
    assert_eq!(keeps_class_only.refusal.unwrap().field, "on");

    assert_eq!(state.apply(pruning(vec![put(class("new"))])).differences.len(), 3);
    let tables = &state.view.tables;
    assert_eq!((names(&tables.classes), tables.lids.len(), tables.nads.len()), (vec!["new"], 0, 3));
}

#[test]
fn rows_stay_sorted_and_differences_say_what_changed() {
    let mut state = state();
    edit(&mut state, ["x", "b", "m"].map(|name| put(class(name))).into());
    let before = state.view.tables.clone();
    let changes = vec![
        put(class("z")),
        Kind::Remove(key(Table::Class, "m")),
        Kind::Disable(key(Table::Class, "x")),
        put(class("a")),
    ];
    let receipt = edit(&mut state, changes);
    assert_eq!(names(&state.view.tables.classes), ["a", "b", "upper", "x", "z"]);
    assert!(state.view.tables.classes[3].disabled);
    assert_eq!(differences(&before, &state.view.tables), receipt.differences);
    assert_eq!(state.view.bytes, State::new(state.image()).view.bytes);
}

#[test]
fn the_tables_have_a_limit() {
    let huge = Class { command: vec!["x".repeat(25 << 20)], ..class("huge") };
    let refusal = plan(&state().view, request(vec![put(huge)])).unwrap_err();
    assert!(refusal.message.contains("the limit is"), "{refusal:?}");
}

#[test]
fn a_repeated_id_gets_the_first_result_until_it_is_forgotten() {
    let mut state = state();
    let add = Action::Edit(request(vec![put(class("once"))]));
    let early = Action::Edit(request(vec![Kind::Remove(key(Table::Class, "once"))]));
    let (refused, added) = (state.apply(early.clone()), state.apply(add.clone()));
    assert!(refused.refusal.is_some());

    let mut state = State::new(state.image());
    assert_eq!((state.apply(early.clone()), state.apply(add)), (refused, added));
    assert_eq!(names(&state.view.tables.classes), ["once", "upper"]);

    (0..RECEIPTS).for_each(|_| drop(edit(&mut state, vec![])));
    assert_eq!(state.image().receipts.len(), RECEIPTS);
    assert_eq!(state.apply(early).refusal, None);
}

#[test]
fn large_receipts_lose_their_differences_but_not_their_ids() {
    let mut state = state();
    let large = |letter: &str| {
        let class = Class { command: vec![letter.repeat(3 << 20)], ..class("large") };
        Action::Edit(request(vec![put(class)]))
    };
    let first = large("a");
    let revision = state.apply(first.clone()).revision;
    state.apply(large("b"));
    let again = state.apply(first);
    assert_eq!((again.revision, again.differences.len()), (revision, 0));
    assert_eq!(state.view.tables.revision, revision + 1);
}

#[test]
fn joining_is_safe_to_repeat_and_names_are_not_shared() {
    let mut state = state();
    assert_eq!(state.apply(Action::Join(member("n2", &[2, 3]))).differences, []);
    edit(&mut state, vec![put(nad("n3-1", "n1", "h:1"))]);
    for (joiner, words) in [
        (Member { directory_id: "wiped".into(), ..member("n2", &[2]) }, "already has a node"),
        (member("gpu", &[4]), "name of a LID"),
        (member("n3", &[4]), "n3-1"),
    ] {
        let refusal = state.apply(Action::Join(joiner)).refusal.unwrap();
        assert!(refusal.message.contains(words), "{refusal:?}");
    }
    assert!(state.apply(Action::Register(member("n4", &[4]))).refusal.is_some());
    assert_eq!(names(&state.view.tables.nodes), ["n1", "n2"]);
}

#[test]
fn registering_renews_a_nodes_own_nads_only() {
    let mut state = state();
    edit(&mut state, vec![Kind::Disable(key(Table::Nad, "n2-1")), put(nad("x", "n2", "h:9"))]);
    state.apply(Action::Register(member("n2", &[7])));
    let moved = Nad { disabled: true, ..nad("n2-1", "n2", "host:7") };
    assert_eq!(state.view.tables.nads, [nad("n1-1", "n1", "host:1"), moved, nad("x", "n2", "h:9")]);
}

#[test]
fn the_level_rises_only_with_every_member_and_then_keeps_earlier_releases_out() {
    let mut state = state();
    let mut raise = |level, members: &[u64]| {
        state.apply(Action::Raise(Raising { level, members: members.into() }));
        state.view.tables.cluster_level()
    };
    assert_eq!([raise(2, &[1]), raise(2, &[1, 2]), raise(1, &[1, 2])], [1, 2, 2]);
    assert!(state.apply(Action::Join(member("n3", &[4]))).refusal.is_some());
    assert!(state.apply(Action::Join(Member { level: 2, ..member("n3", &[4]) })).refusal.is_none());
}

#[test]
fn a_command_a_field_or_a_level_of_a_later_release_stops_the_tables() {
    let directory = tempfile::tempdir().unwrap();
    let mut machine = TableMachine::open(directory.path(), "mine", |_| {}).unwrap();
    let with_field = |mut bytes: Vec<u8>| {
        prost::encoding::uint32::encode(99, &1, &mut bytes);
        bytes
    };
    let raise = Action::Raise(Raising { level: LEVEL + 1, members: Vec::new() });
    let promote = with_field(Action::Promote(1).into_command("n1"));
    for command in [with_field(Vec::new()), promote, raise.into_command("n1")] {
        assert!(matches!(machine.apply(&command.into()), Err(Error::Unknown(_))));
    }
    let snapshot = with_field(state().image().encode_to_vec());
    assert!(matches!(machine.restore(1, &snapshot), Err(Error::Unknown(_))));
}

#[test]
fn sled_gives_back_what_was_applied_or_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("tables.sled");
    // sled lets go of its files a moment after it is dropped.
    let released = || std::fs::File::open(path.join("db")).unwrap().lock().unwrap();
    let open = |owner| TableMachine::open(directory.path(), owner, |_| {}).unwrap();
    let empty = |machine: TableMachine| {
        machine.applied() == 0
            && machine.snapshot() == State::new(Image::default()).image().encode_to_vec()
    };

    let mut machine = open("mine");
    let remove = Action::Edit(request(vec![Kind::Remove(key(Table::Class, "upper"))]));
    for (index, action) in (1..).zip(setup().into_iter().chain([remove])) {
        machine.apply(&action.into_command("n1").into()).unwrap();
        machine.commit(index).unwrap();
    }
    let snapshot = machine.snapshot();
    drop(machine);
    released();
    let mut machine = open("mine");
    assert_eq!((machine.applied(), machine.snapshot()), (4, snapshot.clone()));

    let other = state().image().encode_to_vec();
    machine.restore(9, &other).unwrap();
    drop(machine);
    released();
    let machine = open("mine");
    assert_eq!((machine.applied(), machine.snapshot()), (9, other));
    drop(machine);
    released();
    assert!(empty(open("another's")));

    released();
    open("mine").restore(4, &snapshot).unwrap();
    released();
    sled::open(&path).unwrap().remove("member/2").unwrap().unwrap();
    released();
    assert!(empty(open("mine")));
}

#[test]
fn a_write_that_sled_fails_leaves_the_store_behind_and_the_tables_at_work() {
    let directory = tempfile::tempdir().unwrap();
    let mut machine = TableMachine::open(directory.path(), "mine", |_| {}).unwrap();
    // sled keeps large values in files of their own.
    std::fs::remove_dir_all(directory.path().join("tables.sled/blobs")).unwrap();
    let large = Class { command: vec!["x".repeat(1 << 20)], ..class("large") };
    machine.apply(&Action::Edit(request(vec![put(large)])).into_command("n1").into()).unwrap();
    (1..100).for_each(|index| machine.commit(index).unwrap());
    assert!(machine.store.is_abandoned());
    assert_eq!((machine.applied(), machine.state.view.tables.classes.len()), (99, 1));
}

proptest::proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn an_address_that_is_taken_is_in_its_final_form(text in "(\\[::1\\]|[aB.1 :\\[é]{0,4})(:[+0-9]{0,6})?") {
        if let Ok(taken) = address(&text) {
            assert!(taken.parse::<tonic::codegen::http::uri::Authority>().unwrap().port().is_some());
            assert_eq!(address(&taken), Ok(taken));
        }
    }
}
