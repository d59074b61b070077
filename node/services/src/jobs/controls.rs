//! What an operator has turned off at this node, and how many transfers it makes at once.

use std::path::PathBuf;

use tokio::sync::Mutex;
use trunkline_client::Error;
use trunkline_proto::{
    name,
    v1::{Gate, Job, JobControls, JobRequest, JobType},
};

use crate::{
    context::cannot,
    shelf::{Item, Shelf},
};

const TRANSFERS: u32 = 4;
const MOST_TRANSFERS: u32 = 64;
const GATES: usize = 1024;

pub(super) struct Controls {
    shelf: Shelf<JobControls>,
    changing: Mutex<()>,
}

impl Item for JobControls {
    fn key(&self) -> String {
        String::new()
    }
}

fn covers(gate: &Gate, kind: JobType, destination: &str) -> bool {
    [JobType::Unspecified, kind].contains(&gate.r#type())
        && ["", destination].contains(&&*gate.destination)
}

impl Controls {
    pub(super) async fn open(dir: PathBuf) -> Result<Self, Error> {
        Ok(Self { shelf: Shelf::open(dir).await?, changing: Mutex::default() })
    }

    pub(super) fn get(&self) -> JobControls {
        self.shelf.get("").unwrap_or(JobControls { transfers: TRANSFERS, off: Vec::new() })
    }

    pub(super) fn is_off(&self, job: &Job) -> bool {
        self.get().off.iter().any(|gate| covers(gate, job.r#type(), &job.destination))
    }

    pub(super) async fn change(
        &self,
        JobRequest { transfers, mut off, mut on, .. }: JobRequest,
    ) -> Result<(), Error> {
        for gate in off.iter_mut().chain(&mut on).filter(|gate| !gate.destination.is_empty()) {
            gate.destination =
                name::place(&gate.destination).map_err(|bad| cannot(bad.to_string()))?;
        }
        let (_alone, mut controls) = (self.changing.lock().await, self.get());
        controls.off.retain(|old| {
            off.iter().chain(&on).all(|new| !covers(new, old.r#type(), &old.destination))
        });
        controls.off.extend(off);
        if transfers > MOST_TRANSFERS || controls.off.len() > GATES {
            return Err(cannot(format!(
                "a node makes up to {MOST_TRANSFERS} transfers at once, and keeps {GATES} things off"
            )));
        }
        controls.transfers = if transfers > 0 { transfers } else { controls.transfers };
        self.shelf.put(None, controls).await
    }
}
