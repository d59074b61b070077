//! Calls that go on in the background, with no retries, and of which none may fail.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use tokio::{task::JoinSet, time::sleep};
use trunkline_client::Client;

use super::{BRIEFLY, soon, until};

#[derive(Default)]
pub(crate) struct Load {
    callers: JoinSet<()>,
    counts: Vec<Arc<AtomicU64>>,
    enough: Arc<AtomicBool>,
}

impl Load {
    /// Adds callers of a class that answers with what it is sent.
    pub(crate) fn add(&mut self, client: &Client, class: &'static str, callers: usize) {
        for _ in 0..callers {
            let (client, count, enough) =
                (client.clone(), Arc::<AtomicU64>::default(), self.enough.clone());
            self.counts.push(count.clone());
            self.callers.spawn(async move {
                while !enough.load(Relaxed) {
                    let body = format!("{}", count.load(Relaxed));
                    let reply = client.call(class, body.clone()).await;
                    assert_eq!(reply.unwrap_or_else(|error| panic!("{class}: {error}")).body, body);
                    // Leaves the other tests some of the machine.
                    if count.fetch_add(1, Relaxed) % 4 == 3 {
                        sleep(BRIEFLY / 10).await;
                    }
                }
            });
        }
    }

    /// Waits until every caller has had some more answers.
    pub(crate) async fn goes_on(&mut self) {
        let goals: Vec<_> = self.counts.iter().map(|count| count.load(Relaxed) + 3).collect();
        for (count, goal) in self.counts.iter().zip(goals) {
            until(async || {
                assert!(self.callers.try_join_next().is_none(), "a call has failed");
                count.load(Relaxed) >= goal
            })
            .await;
        }
    }

    pub(crate) async fn finish(mut self) {
        self.goes_on().await;
        self.enough.store(true, Relaxed);
        soon(self.callers.join_all()).await;
    }
}
