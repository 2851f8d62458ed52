//! Failures that a service manager should not answer with a restart.

/// A failure of [`serve`](crate::serve) that starting again cannot mend, or would make worse.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct PermanentError(anyhow::Error);

pub(crate) fn permanent(error: anyhow::Error) -> anyhow::Error {
    PermanentError(error).into()
}
