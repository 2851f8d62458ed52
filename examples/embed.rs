//! Runs two peers in one program, gives each a row, and asks one for the total.

use trawl::api::QueryRequest;
use trawl::{Folder, HostOptions, Peer, ServeOptions};

fn sql(text: &str) -> QueryRequest {
    QueryRequest { sql: text.to_owned(), ..QueryRequest::default() }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let (root, host) = (tempfile::tempdir()?, HostOptions::default());
    let folder = |name: &str| Folder::new(root.path().join(name));
    let named = |name: &str| ServeOptions { name: Some(name.to_owned()), ..ServeOptions::default() };

    let north = Peer::start(&folder("north"), &named("north"), &host).await?;
    let joining = ServeOptions { join: Some(north.invite().await?), ..named("south") };
    let south = Peer::start(&folder("south"), &joining, &host).await?;

    for (peer, amount) in [(&north, 30), (&south, 12)] {
        peer.query(sql("CREATE TABLE sales(amount INTEGER)")).await?;
        peer.query(sql(&format!("INSERT INTO sales VALUES ({amount})"))).await?;
    }

    let mut rows = north.query(sql("SELECT sum(amount) FROM sales")).await?;
    // An answer says whether it has every owner's rows.
    let status = rows.summary().completeness.as_ref().map(|completeness| completeness.status);
    while let Some(row) = rows.next_row().await? {
        println!("{row:?}, {status:?}");
    }

    south.stop().await?;
    north.stop().await
}
