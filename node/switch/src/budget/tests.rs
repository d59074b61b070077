use super::*;

const MIB: usize = 1 << 20;

fn budget() -> Budget {
    let limits = Limits::default();
    Budget::new(&Config {
        node: "n1".into(),
        incarnation: 1,
        cluster_id: "c".into(),
        level: 1,
        limits,
    })
}

fn account(budget: &mut Budget, name: &str) -> AccountId {
    let user = api::User { name: name.into(), ..api::User::default() };
    budget.open_account(&Identity::User(name.into()), user.into())
}

#[test]
fn a_user_is_held_to_its_share_and_the_node_to_its_budget() {
    let mut budget = budget();
    let [ann, bob] = ["ann", "bob"].map(|name| account(&mut budget, name));
    budget.charge_send(ann, 127 * MIB);
    assert!(budget.admit_send(ann, 2 * MIB).unwrap_err().message.contains("--user-share"));
    assert_eq!(budget.admit_send(bob, 2 * MIB), Ok(()));

    budget.charge_frames(None, 128 * MIB);
    assert!(budget.admit_send(bob, 2 * MIB).unwrap_err().message.contains("its memory budget"));
}

#[test]
fn what_is_released_counts_no_longer() {
    let mut budget = budget();
    let ann = account(&mut budget, "ann");
    budget.charge_process(ann);
    budget.charge_send(ann, 100);
    budget.charge_frames(Some(ann), 10);
    budget.reserve_window(ann, 1000).unwrap();
    assert!(budget.reserve_staged(7));
    assert!(!budget.reserve_staged(16 * MIB));
    assert_eq!(budget.memory(), 3 * RECORD_BYTES + 1117);

    budget.release_process(ann);
    budget.release_message(ann, 100);
    budget.release_send(ann, 0);
    budget.release_frames(Some(ann), 10);
    budget.release_window(ann, 1000);
    budget.release_staged(7);
    budget.close_account(ann);
    assert_eq!(budget.memory(), 0);
}
