//! What each RPC needs. One that is not listed needs an admin.

use trunkline_switch::Right;

/// What a request must show before its handler runs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Need {
    Nothing,
    /// Any good credential. The handler checks the rights that depend on what is asked.
    User,
    Observe,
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
            ("AccessService", "WhoAmI") | ("SwitchService", "Call" | "Attach" | "HostType") => {
                Self::User
            }
            ("ControlService", "GetTables" | "Watch" | "History" | "ListCredentials")
            | (
                "InspectService",
                "Status" | "ListProcesses" | "Logs" | "ListPaths" | "Events" | "Dump",
            ) => Self::Observe,
            _ => Self::Admin,
        }
    }

    pub(super) fn right(self) -> Option<Right<'static>> {
        match self {
            Self::Nothing => None,
            Self::User => Some(Right::Enter),
            Self::Observe => Some(Right::Observe),
            Self::Admin => Some(Right::Admin),
        }
    }
}
