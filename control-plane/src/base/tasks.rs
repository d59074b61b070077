//! Owns the control plane's tasks, so that they all end with it.

use tokio::runtime::Handle;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

#[derive(Clone, Default)]
pub(crate) struct Tasks {
    tracker: TaskTracker,
    ending: CancellationToken,
}

impl Tasks {
    pub(crate) fn spawn_on(&self, task: impl Future<Output = ()> + Send + 'static, on: &Handle) {
        self.tracker.spawn_on(self.ending.clone().run_until_cancelled_owned(task), on);
    }

    /// Does work in the caller's task, unless the tasks are ended first.
    pub(crate) async fn unless_ended<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.ending.run_until_cancelled(work).await
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.ending.is_cancelled()
    }

    pub(crate) fn end(&self) {
        self.ending.cancel();
        self.tracker.close();
    }

    /// Returns once `end` has been called and every task is gone.
    pub(crate) async fn ended(&self) {
        self.tracker.wait().await;
    }
}
