//! Seeded faults on real nodes, while clients record all that they ask and are told.
//!
//! The script `run` makes it longer, by `CAMPAIGN_SEEDS` and `CAMPAIGN_ROUNDS`. A seed fixes the size of the
//! cluster and the faults, though not their timing.

mod checks;
mod clients;
mod faults;
mod history;
mod plants;

use std::{env, time::Instant};

use self::{clients::Clients, faults::Arena};

#[tokio::test]
async fn nothing_is_lost_under_faults_and_each_checker_can_fail() {
    let seeds = env::var("CAMPAIGN_SEEDS").unwrap_or("0..1".into());
    let (first, end) = seeds.split_once("..").expect("write the seeds as 1..20");
    let rounds = env::var("CAMPAIGN_ROUNDS").map_or(8, |rounds| rounds.parse().unwrap());
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let began = Instant::now();
        let mut arena = Arena::new(seed).await;
        let clients = Clients::start(&arena.cluster, seed).await;
        for _ in 0..rounds {
            clients.go_on().await;
            arena.strike().await;
            arena.heal().await;
        }
        clients.go_on().await;
        let history = clients.finish(&arena.cluster).await;
        for check in checks::ALL {
            check(&history).unwrap_or_else(|finding| panic!("seed {seed}: {finding}"));
        }
        plants::are_all_found(&history);
        println!("seed {seed} passed in {} s: {history}", began.elapsed().as_secs());
    }
}
