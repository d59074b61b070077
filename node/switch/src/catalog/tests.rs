use trunkline_proto::peer as wire;

use super::*;
use crate::base::Limits;

/// The catalog of `n1`, with the class `embed`, and the LID `gpu` for `n2` and `n3`.
fn catalog() -> Catalog {
    let limits = Limits::default();
    let config =
        Config { node: "n1".into(), incarnation: 1, cluster_id: "c".into(), level: 1, limits };
    let node = |name: &str| api::Node { name: name.into(), ..api::Node::default() };
    let gpu =
        api::Lid { name: "gpu".into(), nodes: vec!["n2".into(), "n3".into()], disabled: false };
    let mut catalog = Catalog::new(&config);
    catalog.set_tables(&api::Tables {
        nodes: ["n1", "n2", "n3"].map(node).into(),
        lids: vec![gpu],
        classes: vec![api::Class { name: "embed".into(), ..api::Class::default() }],
        ..api::Tables::default()
    });
    catalog
}

#[test]
fn a_lost_node_keeps_its_adverts_until_it_has_sent_new_ones() {
    let mut catalog = catalog();
    let n2 = catalog.node_named("n2");
    catalog.set_linked(n2, true);
    catalog.set_introduced(n2);
    let advert =
        wire::Advert { class: "embed".into(), processes: 1, slots: 4, ..Default::default() };
    let class = catalog.set_advert(n2, &advert);
    assert_eq!(catalog.serving(class, "gpu").count(), 1);
    assert_eq!(catalog.serving(class, "n3").count(), 0);

    catalog.trunk_ended(n2);
    assert_eq!(catalog.serving(class, "gpu").count(), 0);
    assert!(catalog.class(class).has_processes());

    catalog.set_introduced(n2);
    assert!(!catalog.class(class).has_processes());
}

#[test]
fn an_address_is_refused_for_the_right_reason() {
    let mut catalog = catalog();
    let admin = catalog.user(&Identity::Admin);
    assert!(
        matches!(catalog.resolve(&admin, "EMBED@gpu"), Ok(Target::Class { place, .. }) if &*place == "gpu")
    );
    let nobody = api::User::default();
    for (user, address, disposition) in [
        (&*admin, "embed@nowhere", Disposition::BadHost),
        (&*admin, "new@nowhere", Disposition::BadHost),
        (&*admin, "embed@n1/2/1", Disposition::BadIncarnation),
        (&*admin, "a b", Disposition::BadGenericName),
        (&nobody, "embed", Disposition::NotPermitted),
        (&nobody, "new", Disposition::NotPermitted),
    ] {
        assert_eq!(
            catalog.resolve(user, address).unwrap_err().disposition(),
            disposition,
            "{address}"
        );
    }
    assert_eq!(catalog.classes().len(), 1, "a refused address left a record");
}
