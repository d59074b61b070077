//! A GEMCOS enquiry: `ENQ part` at any terminal shows the stock, and `ENQ part station` shows it there.
//!
//! Run it beside `trunkline dev`, after `trunkline trancode add ENQ stock`.

use trunkline_client::{Client, Error, Headers, Options};

const STOCK: [(&str, u32); 3] = [("bolts", 1200), ("nuts", 340), ("washers", 0)];

#[tokio::main]
async fn main() -> Result<(), Error> {
    serve(&Options::from_env()?.connect().await?).await
}

pub(crate) async fn serve(client: &Client) -> Result<(), Error> {
    let process = client.materialize("stock").slots(8).await?;
    while let Some(request) = process.next().await {
        let line = String::from_utf8_lossy(&request.body).to_lowercase();
        let mut words = line.split_whitespace().skip(1);
        let wanted = words.next();
        let answer = match STOCK.iter().find(|(part, _)| wanted == Some(part)) {
            Some((part, count)) => format!("{part}: {count} in stock"),
            None => "there is no such part; try ENQ bolts".into(),
        };
        let elsewhere: Headers = words
            .next()
            .map(|station| ("trunkline-station".into(), station.into()))
            .into_iter()
            .collect();
        request.reply_with(answer, elsewhere);
    }
    Ok(())
}
