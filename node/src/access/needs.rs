//! What each RPC needs. One that is not listed needs an admin.

use trunkline_switch::Right;

/// What a request must show before its handler runs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Need {
    Nothing,
    /// Any good credential. The handler checks the rights that depend on what is asked.
    User,
    Observe,
    /// Nothing from loopback, and otherwise the right to observe.
    Nearness,
    /// The right to read, or to serve, the class that is the request's first field.
    Replay,
    Serve,
    Admin,
}

impl Need {
    pub(super) fn of_rpc(path: &str) -> Self {
        let (service, method) = path.rsplit_once('/').unwrap_or_default();
        match (service.trim_start_matches("/trunkline.v1."), method) {
            ("/grpc.health.v1.Health", _)
            | ("/grpc.reflection.v1.ServerReflection", _)
            | ("/grpc.reflection.v1alpha.ServerReflection", _)
            | ("AccessService", "Login") => Self::Nothing,
            ("AccessService", "WhoAmI")
            | ("SwitchService", "Call" | "Attach" | "HostType" | "Resolve") => Self::User,
            ("ControlService", "GetTables" | "Watch" | "History" | "ListCredentials")
            | (
                "InspectService",
                "Status" | "ListProcesses" | "Logs" | "ListPaths" | "Events" | "Dump" | "Stats"
                | "FindSpans",
            ) => Self::Observe,
            ("JournalService", "ListQueues") => Self::Observe,
            ("JournalService", "Replay" | "Peek") => Self::Replay,
            ("JournalService", "Acknowledge") => Self::Serve,
            _ => Self::Admin,
        }
    }

    pub(super) fn right(self, class: &str) -> Right<'_> {
        match self {
            Self::Nothing | Self::User => Right::Enter,
            Self::Observe | Self::Nearness => Right::Observe,
            Self::Replay => Right::Replay(class),
            Self::Serve => Right::Serve(class),
            Self::Admin => Right::Admin,
        }
    }
}
