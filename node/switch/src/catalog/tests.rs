use trunkline_proto::v1::{self as api, Disposition};

use crate::{
    base::{Identity, Target},
    context::fixture::{Fixture, N2},
};

#[test]
fn a_lost_node_keeps_its_adverts_until_it_has_sent_new_ones() {
    let mut fixture = Fixture::new();
    fixture.advertise(N2, 4);
    let (catalog, class) = (&mut fixture.shared.catalog, fixture.class);
    assert_eq!(catalog.serving(class, "gpu").count(), 1);
    assert_eq!(catalog.serving(class, "n3").count(), 0);

    catalog.trunk_ended(N2);
    assert_eq!(catalog.serving(class, "gpu").count(), 0);
    assert!(catalog.class(class).has_processes());

    catalog.set_introduced(N2);
    assert!(!catalog.class(class).has_processes());
}

#[test]
fn an_address_is_refused_for_the_right_reason() {
    let mut catalog = Fixture::new().shared.catalog;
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
