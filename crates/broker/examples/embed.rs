//! A program with a broker inside it: it stores orders, and a group works through them.
//!
//! ```sh
//! cargo run -p lowwater-broker --example embed -- DATA_DIR
//! ```
//!
//! Run it twice. The group goes on where it stopped, and `lowwater serve` can open the directory.

use std::error::Error;
use std::path::PathBuf;

use lowwater_broker::{Broker, NewRecord, Poll, Settings, Start};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let dir = PathBuf::from(std::env::args_os().nth(1).ok_or("name a data directory")?);
    let mut settings = Settings::default();
    settings.set("retention.consumers", "drain")?;
    let broker = Broker::open(&dir, settings).await?;

    let mut draft = broker.draft("orders")?;
    for (key, value) in [(b"ann", b"12.50"), (b"bob", b"07.00")] {
        draft.push(NewRecord { key: Some(key), value: Some(value), ..NewRecord::default() })?;
    }
    // They are on disk when this returns.
    broker.produce(draft).await?;

    broker.subscribe("billing", &["orders".into()], Start::Earliest).await?;
    let delivery = broker.poll("billing", Poll::default()).await?;
    for record in delivery.chunks.iter().flat_map(|chunk| chunk.records()) {
        println!("billed order {}", record.offset);
    }
    if let Some(receipt) = delivery.receipt {
        broker.ack("billing", receipt).await?;
    }

    // Without this the next start replays the journal. Nothing is lost either way.
    Ok(broker.close().await?)
}
