//! A worker that answers in upper case.
//!
//! Run it yourself, with `cargo run -p trunkline-client --example upper`, or make it the command
//! of a class with `mode = "native"`. The node then sets the variables that it reads.

use std::env;

use trunkline_client::{Error, Options};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let class = env::var("TRUNKLINE_CLASS").unwrap_or_else(|_| "upper".into());
    let client = Options::from_env()?.connect().await?;
    client
        .serve(class)
        .slots(8)
        .run(|request| async move { Ok(request.body.to_ascii_uppercase()) })
        .await
}
