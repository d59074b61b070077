//! Who may do what. Every right, on every listener, is decided by [`check`].
//!
//! A send is checked at its origin, against that node's tables. Trunks carry only what has passed
//! there, with the user's name, and only holders of the cluster key can open one.

use trunkline_proto::{
    name::{self, ADMIN, ANONYMOUS, NODE_USER},
    v1::{self as api, Disposition, Failure},
};

/// Whose credential a client has shown.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Identity {
    /// The holder of the cluster key.
    Admin,
    /// A name that the user table may have, `anonymous` included.
    User(String),
    /// A program that this node started.
    Launched { launch: u64, class: String },
    /// This node's own services.
    Node,
}

impl Identity {
    /// The name that receivers are told. A row's name cannot hold a colon, so none can pose as a class.
    pub fn user(&self) -> String {
        match self {
            Self::Admin => ADMIN.into(),
            Self::User(name) => name.clone(),
            Self::Launched { class, .. } => format!("class:{class}"),
            Self::Node => NODE_USER.into(),
        }
    }

    /// The reverse of [`user`](Self::user), as far as rights go.
    pub fn of_user(name: &str) -> Self {
        match (name, name.strip_prefix("class:")) {
            (ADMIN, _) => Self::Admin,
            (NODE_USER, _) => Self::Node,
            (_, Some(class)) => Self::Launched { launch: 0, class: class.into() },
            (_, None) => Self::User(name.into()),
        }
    }

    /// Whether the client belongs to this node, and so cannot move to another.
    pub(crate) fn is_resident(&self) -> bool {
        matches!(self, Self::Launched { .. } | Self::Node)
    }
}

/// Something that a user may or may not do.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Right<'a> {
    /// Be a client at all.
    Enter,
    Call(&'a str),
    Serve(&'a str),
    /// Read an audited class's messages.
    Replay(&'a str),
    /// Send to, read from and control a terminal.
    Station(&'a str),
    Observe,
    Files,
    Jobs,
    QueueFiles,
    Admin,
}

/// Decides whether a user, as `Switch::user` describes one, has a right.
pub fn check(user: &api::User, right: Right<'_>) -> Result<(), Failure> {
    let fits = |patterns: &[String], class| patterns.iter().any(|p| name::matches(p, class));
    if matches!(right, Right::Serve(class) if name::is_built_in(class)) && user.name != NODE_USER {
        let message = "names that begin with \"trunkline.\" are the nodes' own; choose another";
        return Err(Failure::refused(Disposition::NotPermitted, message));
    }
    let granted = user.admin
        || match right {
            Right::Enter => true,
            // Those ask for the right that each request needs.
            Right::Call(class) if name::is_built_in(class) => true,
            Right::Call(class) => fits(&user.call, class),
            Right::Serve(class) => fits(&user.serve, class),
            Right::Replay(class) => fits(&user.replay, class) || fits(&user.serve, class),
            Right::Observe => user.observe,
            Right::Station(name) => fits(&user.stations, name),
            Right::Files => user.files,
            Right::Jobs => user.jobs,
            Right::QueueFiles => user.queue_files,
            Right::Admin => false,
        };
    match granted && !user.disabled {
        true => Ok(()),
        false => Err(Failure::refused(Disposition::NotPermitted, why_not(user, right))),
    }
}

/// Whether a security level is within the range of a user at a station.
pub fn is_in_range(user: &api::User, station: Option<&api::Station>, level: Option<u32>) -> bool {
    let range = station.filter(|row| row.exempt).map_or(user.range, |row| row.range);
    range.zip(level).is_none_or(|(range, level)| (range.low..=range.high).contains(&level))
}

/// Whether a station may have a class as its application, whoever its user is.
pub fn suits_station(station: Option<&api::Station>, class: &str) -> bool {
    !name::is_built_in(class)
        && station.is_none_or(|row| !row.mandatory || row.application == class)
}

fn why_not(user: &api::User, right: Right<'_>) -> String {
    let name = &user.name;
    let (deed, grant) = match right {
        Right::Call(class) if !user.disabled => (format!("call {class:?}"), "add it to `call`"),
        Right::Serve(class) if !user.disabled => (format!("serve {class:?}"), "add it to `serve`"),
        Right::Replay(class) if !user.disabled => (format!("read {class:?}"), "add it to `replay`"),
        Right::Observe if !user.disabled => ("look at the cluster".into(), "set `observe`"),
        Right::Station(name) if !user.disabled => {
            (format!("use the station {name:?}"), "add it to `stations`")
        }
        Right::Files if !user.disabled => ("use remote files".into(), "set `files`"),
        Right::Jobs if !user.disabled => ("run jobs".into(), "set `jobs`"),
        Right::QueueFiles if !user.disabled => ("queue files".into(), "set `queue_files`"),
        Right::Admin if !user.disabled => ("administer the cluster".into(), "set `admin`"),
        _ if name == ANONYMOUS => {
            return "this cluster needs a credential; give a token from `trunkline user token` \
                    (--token, TRUNKLINE_TOKEN, or HTTP's Bearer), or give the command --key FILE"
                .into();
        }
        _ => return format!("the user {name} is disabled or removed; ask an admin"),
    };
    let cure = match (name.strip_prefix("class:"), right) {
        (Some(class), Right::Call(_) | Right::Station(_)) => format!("{grant} in [class.{class}]"),
        (Some(class), _) => format!("it was started to serve {class:?}, so give it a user's token"),
        (None, Right::Admin) => "give the cluster key with --key FILE, or an admin's token".into(),
        (None, _) => format!("use another credential, or have an admin {grant} in [user.{name}]"),
    };
    format!("{name} may not {deed}; {cure}")
}
