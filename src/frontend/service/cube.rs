//! Has the live peers work out a cube's partitions.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use trawl_model::PeerId;
use trawl_node::{Balancing, CubeScheduler, Outcome, Request};
use trawl_sql::{Deadline, Error, Partitions, Query, Spool};

use super::Service;
use crate::frontend::api::CubeStats;

type Worked = Result<(Outcome, Vec<Spool>), Error>;

impl Service {
    /// Turns the owners' finest groups into the results of the cube's jobs, and the query that finishes those.
    pub(super) async fn work_out_cube(
        &self,
        query: Query,
        finest: Vec<Spool>,
        mut live: Vec<PeerId>,
        timeout: Duration,
    ) -> Result<(Query, Vec<Spool>, CubeStats), Error> {
        let (outer, partitions) =
            self.queries.run(Deadline::new(timeout), move |budget| query.partition(&finest, budget)).await?;
        // Different askers choose different workers.
        live.sort_by_key(|peer| peer.0.wrapping_sub(self.me.0));
        let (sizes, partitions, budget) = (partitions.sizes(), Arc::new(partitions), Deadline::new(timeout));
        let (count, mut foreman) =
            (sizes.len(), CubeScheduler::new(self.me, live, sizes, Balancing::Dynamic));
        let (workers, mut running, mut results) =
            (foreman.waiting().count(), FuturesUnordered::new(), Spool::default());
        loop {
            for (worker, job) in foreman.orders() {
                running.push(self.have_worked(worker, &partitions, job, &budget));
            }
            let Some((worker, worked)) = running.next().await else { break };
            let counts = foreman
                .on_reply(worker, worked.as_ref().map(|(outcome, _)| outcome).map_err(Error::clone))?;
            if let (true, Ok((_, spools))) = (counts, worked) {
                let append = move |_: &Deadline| {
                    spools.iter().try_for_each(|spool| results.append(spool)).map(|()| results)
                };
                results = self.queries.run(budget.clone(), append).await?;
            }
        }
        Ok((
            outer,
            vec![results],
            CubeStats { partitions: count, workers, moved: foreman.moved, redone: foreman.redone },
        ))
    }

    async fn have_worked(
        &self,
        worker: PeerId,
        partitions: &Arc<Partitions>,
        job: usize,
        budget: &Deadline,
    ) -> (PeerId, Worked) {
        let work = async {
            let partitions = Arc::clone(partitions);
            let job = Arc::new(self.queries.run(budget.clone(), move |_| partitions.job(job)).await?);
            self.driver
                .request(Request::Work { worker, job, timeout: budget.remaining() })
                .reply()
                .await?
                .into_rows()
                .await
        };
        (worker, work.await)
    }
}
