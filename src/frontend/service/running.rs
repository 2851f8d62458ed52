//! Requests that their clients have named, so that they can watch or cancel them from another connection.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use crate::frontend::api::Progress;
use crate::frontend::error::Error;
use crate::util::lock;

const MAX_ID_BYTES: usize = 64;

/// As each holds an admission, there are never many.
#[derive(Default)]
pub(crate) struct Running(Mutex<HashMap<String, Arc<Task>>>);

#[derive(Default)]
pub(crate) struct Task {
    pub(crate) cancelled: Notify,
    pub(crate) rows_checked: AtomicU64,
    pub(crate) rows_stored: AtomicU64,
}

/// Dropping it frees the name.
pub(crate) struct Named<'a> {
    running: &'a Running,
    id: Option<String>,
    pub(crate) task: Arc<Task>,
}

impl Running {
    pub(crate) fn enter(&self, id: Option<String>) -> Result<Named<'_>, Error> {
        let (task, mut tasks) = (Arc::<Task>::default(), lock(&self.0));
        if let Some(id) = &id {
            if id.len() > MAX_ID_BYTES || tasks.contains_key(id) {
                return Err(Error::BadRequest(format!(
                    "an id takes up to {MAX_ID_BYTES} bytes, and must not be in use"
                )));
            }
            tasks.insert(id.clone(), Arc::clone(&task));
        }
        Ok(Named { running: self, id, task })
    }

    pub(crate) fn progress(&self, id: &str, cancels: bool) -> Result<Progress, Error> {
        let task = lock(&self.0)
            .get(id)
            .cloned()
            .ok_or_else(|| Error::NotFound("no request with this id is running".to_owned()))?;
        if cancels {
            task.cancelled.notify_one();
        }
        Ok(Progress {
            rows_checked: task.rows_checked.load(Relaxed),
            rows_stored: task.rows_stored.load(Relaxed),
        })
    }
}

impl Drop for Named<'_> {
    fn drop(&mut self) {
        self.id.iter().for_each(|id| drop(lock(&self.running.0).remove(id)));
    }
}
