//! What `file` and `job` share: the rules for waiting and retrying, and the progress bar.

use std::sync::Mutex;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use trunkline_client::{Notice, Remote};

use crate::{Connect, note};

const BAR: &str =
    "{wide_bar} {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left";

#[derive(clap::Args)]
#[command(next_help_heading = "Transfers")]
pub(super) struct Terms {
    /// Go on after a lost link this often in a row; 0 gives up at once
    #[arg(long, global = true, value_name = "N", default_value_t = 10)]
    retry: u32,
    /// Fail, instead of waiting for a node that is down, disabled or busy
    #[arg(long, global = true)]
    no_wait: bool,
    /// For the accounts: what to charge it to
    #[arg(long, global = true, value_name = "TEXT")]
    charge: Option<String>,
    /// For the accounts: which project it is for
    #[arg(long, global = true, value_name = "TEXT")]
    project: Option<String>,
    #[command(flatten)]
    pub(super) connect: Connect,
}

impl Terms {
    /// It shows its progress on standard error, if that is a terminal.
    pub(super) async fn remote(&self) -> Result<Remote> {
        let (style, state) =
            (ProgressStyle::with_template(BAR)?, Mutex::new((None, String::new())));
        let watch = move |notice: Notice<'_>| {
            let Ok(mut state) = state.lock() else { return };
            match notice {
                Notice::Moved { done, size } if done < size => {
                    let new = || {
                        let bar =
                            ProgressBar::with_draw_target(Some(size), ProgressDrawTarget::stderr());
                        bar.with_style(style.clone())
                            .with_finish(ProgressFinish::AndClear)
                            .with_position(done)
                    };
                    state.0.get_or_insert_with(new).set_position(done);
                }
                Notice::Delayed(error) if error.message() != state.1 => {
                    *state = (None, error.message().into());
                    note(format!("waiting: {error}"));
                }
                _ => state.0 = None,
            }
        };
        let (charge, project) =
            (self.charge.clone().unwrap_or_default(), self.project.clone().unwrap_or_default());
        let remote = self
            .connect
            .client()
            .await?
            .remote()
            .retry(self.retry)
            .billing(charge, project)
            .watch(watch);
        Ok(if self.no_wait { remote.no_wait() } else { remote })
    }
}
