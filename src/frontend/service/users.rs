//! This peer's named clients, and how a client is recognised.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};

use pgwire::api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramSecret, gen_salted_password};
use tokio_util::sync::CancellationToken;

use super::Service;
use crate::disk::{ScramVerifier, Settings, StoredUser};
use crate::driver::wall_time;
use crate::frontend::api::{self, NewUser, UserRequest};
use crate::frontend::error::Error;
use crate::net::Secret;
use crate::util::{lock, on_sqlite_thread, spawn};

const MAX_USERS: usize = 256;
/// As in PostgreSQL.
const MAX_NAME_BYTES: usize = 63;

/// Whom a request is from.
#[derive(Clone)]
pub(crate) enum Caller {
    /// A holder of the peer's own token, or the program that embeds the peer.
    Operator,
    User(Arc<User>),
}

pub(crate) struct User {
    stored: StoredUser,
    removed: CancellationToken,
}

pub(crate) struct Users {
    token: Secret,
    /// Stretching the token is put off until a PostgreSQL client comes.
    verifier: OnceLock<Option<ScramVerifier>>,
    named: Mutex<BTreeMap<String, Arc<User>>>,
    changing: tokio::sync::Mutex<()>,
}

impl Caller {
    pub(crate) fn user(&self) -> Option<&str> {
        self.as_user().map(|user| &user.stored.name[..])
    }

    pub(crate) fn may_write(&self) -> bool {
        self.as_user().is_none_or(|user| !user.stored.read_only)
    }

    /// Whether it may see and end what this user, or else the operator, has started.
    pub(super) fn oversees(&self, user: Option<&str>) -> bool {
        self.user().is_none() || self.user() == user
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.as_user().is_some_and(|user| user.removed.is_cancelled())
    }

    pub(crate) async fn removed(&self) {
        match self {
            Self::Operator => std::future::pending().await,
            Self::User(user) => user.removed.cancelled().await,
        }
    }

    fn as_user(&self) -> Option<&User> {
        if let Self::User(user) = self { Some(user) } else { None }
    }
}

impl User {
    fn new(stored: StoredUser) -> Arc<Self> {
        Arc::new(Self { stored, removed: CancellationToken::new() })
    }

    fn describe(&self) -> api::User {
        let StoredUser { name, read_only, added_at, .. } = &self.stored;
        api::User { name: name.clone(), read_only: *read_only, added_at: *added_at }
    }
}

impl Users {
    pub(super) fn new(settings: &Settings) -> Self {
        let named = settings.users.iter().map(|user| (user.name.clone(), User::new(user.clone()))).collect();
        let (verifier, changing) = Default::default();
        Self { token: settings.token, verifier, named: Mutex::new(named), changing }
    }

    pub(crate) fn by_token(&self, token: Secret) -> Option<Caller> {
        if token == self.token {
            return Some(Caller::Operator);
        }
        let hash = hash_of(token)?;
        lock(&self.named).values().find(|user| user.stored.token_hash == hash).cloned().map(Caller::User)
    }

    /// Who a PostgreSQL client is if it passes this verifier. Any name but a user's stands for the operator.
    pub(crate) fn by_name(&self, name: &str) -> Option<(Caller, ScramVerifier)> {
        match lock(&self.named).get(name) {
            Some(user) => Some((Caller::User(Arc::clone(user)), user.stored.scram.clone())),
            None => Some((Caller::Operator, self.verifier.get_or_init(|| self.stretch(self.token)).clone()?)),
        }
    }

    pub(crate) fn list(&self) -> api::Users {
        api::Users { users: lock(&self.named).values().map(|user| user.describe()).collect() }
    }

    /// A stranger is sent the salt, so all share one, lest it tell which names are users'. No two tokens are alike.
    fn stretch(&self, token: Secret) -> Option<ScramVerifier> {
        let salt = blake3::derive_key("trawl SCRAM salt", String::from(self.token).as_bytes()).to_vec();
        let salted = gen_salted_password(&String::from(token), &salt, SCRAM_ITERATIONS);
        match ScramSecret::verifier_from_salted_password(salt, salted, SCRAM_ITERATIONS) {
            ScramSecret::Verifier { salt, iterations, stored_key, server_key } => {
                Some(ScramVerifier { salt, iterations, stored_key, server_key })
            }
            ScramSecret::SaltedPassword { .. } => None,
        }
    }

    fn new_user(&self, UserRequest { name, read_only }: UserRequest, token: Secret) -> Option<StoredUser> {
        let (token_hash, scram) = (hash_of(token)?, self.stretch(token)?);
        Some(StoredUser { name, read_only, added_at: wall_time().0, token_hash, scram })
    }
}

fn hash_of(token: Secret) -> Option<Secret> {
    Secret::try_from(blake3::hash(String::from(token).as_bytes()).to_string()).ok()
}

fn check_name(name: &str) -> Result<(), Error> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.@".contains(c));
    if is_plain && name.len() <= MAX_NAME_BYTES && name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
        return Ok(());
    }
    Err(Error::BadRequest(format!(
        "a user's name has up to {MAX_NAME_BYTES} ASCII letters, digits and _ - . @, and begins with a letter or digit"
    )))
}

fn failed(cause: impl std::fmt::Display) -> Error {
    trawl_sql::Error::Storage(format!("{cause:#}")).into()
}

// Each change is a task of its own, so that memory and the disk agree even if the client goes away.
impl Service {
    pub(crate) async fn add_user(self: Arc<Self>, request: UserRequest) -> Result<NewUser, Error> {
        check_name(&request.name)?;
        let add = async move {
            let (name, _in_order) = (request.name.clone(), self.users.changing.lock().await);
            if lock(&self.users.named).contains_key(&name) {
                let remedy = format!("for a new token, run `trawl user remove {name}` first");
                return Err(Error::BadRequest(format!("there is a user named {name} already; {remedy}")));
            }
            if lock(&self.users.named).len() >= MAX_USERS {
                return Err(trawl_sql::Error::Limit(format!(
                    "a peer has up to {MAX_USERS} users; remove some"
                ))
                .into());
            }
            // A crash may have interrupted the removal of a namesake.
            self.cancel_follows_of(&name).await?;
            let (service, token) = (Arc::clone(&self), Secret::generate().map_err(failed)?);
            let stored = on_sqlite_thread(move || service.users.new_user(request, token)).await?;
            let stored = stored.ok_or_else(|| failed("cannot hash the token"))?;
            let user = User::new(stored.clone());
            self.driver
                .state
                .update_settings(|settings| settings.users.push(stored))
                .await
                .map_err(failed)?;
            lock(&self.users.named).insert(name.clone(), Arc::clone(&user));
            let sort = if user.stored.read_only { "read-only user" } else { "user" };
            self.record_change(format!("added the {sort} {name}")).await;
            Ok(NewUser { user: user.describe(), token: token.into() })
        };
        spawn(add).await.map_err(failed)?
    }

    /// Ends its connections, its sessions and its followed queries.
    pub(crate) async fn remove_user(self: Arc<Self>, name: String) -> Result<api::User, Error> {
        let remove = async move {
            let _in_order = self.users.changing.lock().await;
            let user = lock(&self.users.named).get(&name).cloned().ok_or_else(|| {
                Error::NotFound(format!("there is no user named {name:.64}; `trawl user list` lists them"))
            })?;
            let gone = name.clone();
            let forget = move |settings: &mut Settings| settings.users.retain(|user| user.name != gone);
            self.driver.state.update_settings(forget).await.map_err(failed)?;
            lock(&self.users.named).remove(&name);
            user.removed.cancel();
            self.record_change(format!("removed the user {name}")).await;
            self.cancel_follows_of(&name).await?;
            Ok(user.describe())
        };
        spawn(remove).await.map_err(failed)?
    }
}
