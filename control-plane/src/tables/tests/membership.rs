use trunkline_proto::v1::{ChangeMemberRequest, MemberChange, MemberChange::*, Pid};

use super::*;

/// Nodes n1 to n6, of which five vote.
fn six() -> State {
    let mut state = state();
    for number in 2..=6 {
        state.apply(Action::Join(member(&format!("n{number}"), &[number])));
        state.apply(Action::Promote(number.into()));
    }
    state
}

/// The refusal, if there is one.
fn ask(state: &mut State, change: MemberChange, node: &str, live: &str) -> Option<String> {
    let request_id = uuid::Uuid::new_v4().to_string();
    let (node, change, author) = (node.into(), change.into(), "ada".into());
    let request = ChangeMemberRequest { node, change, request_id, author };
    let live = live.chars().map(|number| format!("n{number}")).collect();
    Some(state.apply(Action::Reseat(Reseating { request, live })).refusal?.message)
}

#[test]
fn a_change_that_would_lose_the_quorum_is_refused() {
    let mut state = six();
    for (change, node, live, words) in [
        (Remove, "n1", "123", "no answer from n4, n5"),
        (Demote, "n2", "1236", "lose the quorum"),
        (Promote, "n6", "123456", "demote one first"),
        (Remove, "n9", "123456", "no member is named n9"),
    ] {
        assert!(ask(&mut state, change, node, live).unwrap().contains(words), "{words}");
    }
    assert_eq!(ask(&mut state, Remove, "n5", "123"), None);
    assert!(ask(&mut state, Promote, "n6", "123").unwrap().contains("does not answer"));
    for node in ["n4", "n3", "n2"] {
        assert_eq!(ask(&mut state, Demote, node, "123"), None);
    }
    assert!(ask(&mut state, Remove, "n1", "123").unwrap().contains("only voter"));
    assert_eq!(state.apply(Action::Promote(2)).differences, [], "it was demoted");
}

#[test]
fn a_removed_node_leaves_no_row_that_names_nothing() {
    let mut state = six();
    edit(&mut state, vec![put(lid("pair", &["n2", "n3"]))]);
    assert_eq!(ask(&mut state, Remove, "n2", "123456"), None);
    let tables = state.view.tables.clone();
    assert_eq!(tables.lids, [lid("gpu", &["n2"]), lid("pair", &["n3"])]);
    assert_eq!(names(&tables.pids), ["n2"]);
    assert!(tables.nads.iter().all(|nad| nad.node != "n2") && state.view.has_removed(2));
    let last = state.view.history_after(tables.revision - 1).remove(0);
    assert_eq!(last.author, "ada");
    assert_eq!(last.summary, "removed node n2, changed LID pair, removed NAD n2-1, added PID n2");

    assert!(ask(&mut state, Remove, "n2", "").unwrap().contains("no node but n2"));
    edit(&mut state, vec![put(lid("gpu", &["n1"]))]);
    assert_eq!(ask(&mut state, Remove, "n2", ""), None);
    assert_eq!(state.view.tables.pids, []);
}

#[test]
fn rows_wait_for_a_declared_node_and_outlast_its_replacement() {
    let mut state = state();
    let set = |address| Nad { priority: 3, access_code: 0xf0f0, ..nad("n3-1", "n3", address) };
    edit(&mut state, vec![put(set("")), put(lid("l", &["n3"])), put(Pid { name: "n3".into() })]);
    state.apply(Action::Join(member("n3", &[4])));
    assert_eq!(edit(&mut state, vec![put(set(""))]).differences, []);

    let member = Member { directory_id: "wiped".into(), ..member("n3", &[5]) };
    for _repeated in 0..2 {
        let replace = Action::Replace(Replacement { member: member.clone(), raft_id: 3 });
        assert_eq!(state.apply(replace).refusal, None);
    }
    assert_eq!(state.view.members.keys().collect::<Vec<_>>(), [&1, &2, &4]);
    assert_eq!(state.view.tables.nads[3], set("host:5"));
}

#[test]
fn the_history_is_bounded() {
    let mut state = state();
    for number in 0..history::REVISIONS + 5 {
        let (upper, max) = (class("upper"), Some(number as u32 + 1));
        edit(&mut state, vec![put(Class { max, ..upper })]);
    }
    let kept = State::new(state.image()).view.history_after(0);
    assert_eq!(kept.len(), history::REVISIONS);
    assert_eq!(kept.last().unwrap().revision, state.view.tables.revision);
}
