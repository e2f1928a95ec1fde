//! The few things that are asked of etcd, each with a time limit. Every read is linearizable.

use std::ops::Range;
use std::time::Duration;

use etcdrs::client::{Delete, Put, TransactionCheck, TransactionCheckOp, TransactionOp, Watch, WatchEvent};
use etcdrs::{Client, LeaseId, Prefix, Record, Revision};
use futures_util::{Stream, StreamExt, TryStreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::OnceCell;

use super::options::EtcdOptions;
use crate::error::{Code, Error, Result, refuse};
use crate::rpc::{Address, check_name, client_tls};

const PATIENCE: Duration = Duration::from_secs(2);

/// A key's value, and the revision that wrote it.
pub(super) struct Item {
    pub(super) key: String,
    /// `None` in a watch, for a key that was removed.
    pub(super) value: Option<bytes::Bytes>,
    pub(super) revision: i64,
}

impl Item {
    pub(super) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_slice(self.value.as_deref().unwrap_or_default()).map_err(|error| Error::Service {
            code: Code::Damaged,
            message: format!("etcd's key {:?} is damaged, or needs a newer insitu: {error}", self.key),
        })
    }
}

/// Changes that are made together if all its conditions hold, and otherwise not at all.
pub(super) struct Transaction<'a> {
    etcd: &'a Etcd,
    checks: Vec<TransactionCheck>,
    changes: Vec<TransactionOp>,
}

pub(super) struct Etcd {
    client: Client,
    /// If there is a user. The client signs in by itself only when etcd asks, which it does not ask of a
    /// client that shows a certificate.
    signed_in: Option<OnceCell<()>>,
    prefix: String,
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain data always encodes")
}

async fn asked<T, E: std::error::Error + 'static>(call: impl IntoFuture<Output = Result<T, E>>) -> Result<T> {
    let cause = match tokio::time::timeout(PATIENCE, call.into_future()).await {
        Ok(Ok(answer)) => return Ok(answer),
        Ok(Err(error)) => {
            let last = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
            let status = last.and_then(|last| last.downcast_ref::<tonic::Status>());
            status
                .map_or_else(|| last.map(ToString::to_string).unwrap_or_default(), |status| status.message().to_owned())
        }
        Err(_) => format!("no answer in {PATIENCE:?}"),
    };
    Err(Error::Service { code: Code::Unavailable, message: format!("etcd is unavailable: {cause}") })
}

impl Etcd {
    pub(super) fn connect(options: &EtcdOptions) -> Result<Self> {
        if check_name(&options.cluster).is_err() {
            refuse!("{:?} cannot name a cluster; use letters, digits and hyphens", options.cluster);
        }
        let mut builder = Client::builder().retry_never();
        for url in options.urls.split(',').map(str::trim) {
            let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
            let identity = options.etcd_cert.as_deref().zip(options.etcd_key.as_deref());
            if !url.starts_with("https") && (identity.is_some() || options.etcd_ca.is_some()) {
                refuse!("etcd's certificates are given, but its URL is not https");
            }
            // etcd hangs up on a client that pings more often than every five seconds.
            let endpoint = Address::parse(&url)?.endpoint(|| client_tls(options.etcd_ca.as_deref(), identity))?;
            builder = builder.add_endpoint(
                endpoint
                    .connect_timeout(PATIENCE / 2)
                    .http2_keep_alive_interval(3 * PATIENCE)
                    .keep_alive_timeout(PATIENCE),
            );
        }
        if let Some((user, password)) = options.etcd_user.as_ref().zip(options.etcd_password.as_ref()) {
            builder = builder.credentials(user, password.reveal()?);
        }
        let client = builder.build().map_err(|error| Error::Invalid(format!("etcd: {error}")))?;
        let signed_in = options.etcd_user.as_ref().map(|_| OnceCell::new());
        Ok(Self { client, signed_in, prefix: format!("/{}/", options.cluster) })
    }

    async fn asked<T, E: std::error::Error + 'static>(
        &self,
        call: impl IntoFuture<Output = Result<T, E>>,
    ) -> Result<T> {
        if let Some(signed_in) = &self.signed_in {
            let sign_in = || async {
                asked(self.client.authenticate()).await?;
                // That checks the password, but the client keeps a token only when it opens a stream. No lease has this id.
                let mut keeper = std::pin::pin!(self.client.lease_keeper());
                keeper.keep_alive(LeaseId::new(1).expect("it is not zero"));
                asked(async { keeper.next().await.transpose() }).await.map(drop)
            };
            signed_in.get_or_try_init(sign_in).await?;
        }
        asked(call).await
    }

    fn key(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }

    fn item(&self, key: &[u8], value: Option<bytes::Bytes>, revision: Revision) -> Item {
        let key = String::from_utf8_lossy(key.get(self.prefix.len()..).unwrap_or_default()).into_owned();
        Item { key, value, revision: revision.get() }
    }

    fn item_of(&self, record: &Record) -> Item {
        self.item(record.key(), Some(record.value().clone()), record.metadata().modified_revision)
    }

    /// The key's value, or its absence as of the latest revision.
    pub(super) async fn get(&self, key: &str) -> Result<Item> {
        let answer = self.asked(self.client.get(self.key(key))).await?;
        let absent = || Item { key: key.to_owned(), value: None, revision: answer.header().revision().get() };
        Ok(answer.record().map_or_else(absent, |record| self.item_of(record)))
    }

    /// The keys that start with `prefix`, and the revision that they are of.
    pub(super) async fn list(&self, prefix: &str) -> Result<(Vec<Item>, i64)> {
        self.range(prefix..&format!("{prefix}\u{10ffff}")).await
    }

    pub(super) async fn range(&self, keys: Range<&str>) -> Result<(Vec<Item>, i64)> {
        let view = self.asked(self.client.list(self.key(keys.start)..self.key(keys.end))).await?;
        let revision = view.revision().get();
        let records: Vec<Record> = asked(view.into_stream().try_collect()).await?;
        Ok((records.iter().map(|record| self.item_of(record)).collect(), revision))
    }

    /// The changes under `prefix` after `revision`. It may lag, and ends at the first failure.
    pub(super) fn watch(&self, prefix: &str, revision: i64) -> impl Stream<Item = Item> {
        let from = Revision::new(revision + 1).expect("revisions are positive");
        let events = self.client.watcher([Watch::new(Prefix(self.key(prefix))).start_revision(from)]);
        events.take_while(|event| std::future::ready(event.is_ok())).filter_map(|event| {
            std::future::ready(match event {
                Ok(WatchEvent::Put { record, .. }) => Some(self.item_of(&record)),
                Ok(WatchEvent::Delete { key, .. }) => {
                    Some(self.item(key.key(), None, key.metadata().modified_revision))
                }
                _ => None,
            })
        })
    }

    pub(super) fn transaction(&self) -> Transaction<'_> {
        Transaction { etcd: self, checks: Vec::new(), changes: Vec::new() }
    }

    pub(super) async fn grant(&self, time: Duration) -> Result<LeaseId> {
        Ok(self.asked(self.client.grant_lease().ttl(time)).await?.info().lease_id)
    }

    /// False if the lease has run out.
    pub(super) async fn renew(&self, lease: LeaseId) -> Result<bool> {
        let mut keeper = std::pin::pin!(self.client.lease_keeper());
        keeper.keep_alive(lease);
        let answer = asked(async { keeper.next().await.transpose() }).await?;
        Ok(answer.is_none_or(|answer| answer.info().ttl.is_some()))
    }

    pub(super) async fn revoke(&self, lease: LeaseId) -> Result<()> {
        self.asked(self.client.revoke_lease(lease)).await.map(drop)
    }
}

impl Transaction<'_> {
    fn when(mut self, check: TransactionCheck) -> Self {
        self.checks.push(check);
        self
    }

    fn then(mut self, change: impl Into<TransactionOp>) -> Self {
        self.changes.push(change.into());
        self
    }

    pub(super) fn if_absent(self, key: &str) -> Self {
        let key = self.etcd.key(key);
        self.when(TransactionCheck::not_present(key))
    }

    pub(super) fn if_unchanged(self, key: &str, revision: i64) -> Self {
        let (key, revision) = (self.etcd.key(key), Revision::new(revision).expect("revisions are positive"));
        self.when(TransactionCheck::modified_revision(key, TransactionCheckOp::Equal, revision))
    }

    pub(super) fn if_holds(self, key: &str, value: &impl Serialize) -> Self {
        let key = self.etcd.key(key);
        self.when(TransactionCheck::value(key, TransactionCheckOp::Equal, json(value)))
    }

    /// With a lease, the key goes when that does.
    pub(super) fn put(self, key: &str, value: &impl Serialize, lease: Option<LeaseId>) -> Self {
        let put = lease.into_iter().fold(Put::new(self.etcd.key(key)).value(json(value)), Put::lease);
        self.then(put)
    }

    pub(super) fn remove(self, key: &str) -> Self {
        let key = self.etcd.key(key);
        self.then(Delete::new(key))
    }

    pub(super) fn remove_range(self, keys: Range<&str>) -> Self {
        let keys = self.etcd.key(keys.start)..self.etcd.key(keys.end);
        self.then(Delete::with_range(keys))
    }

    /// The revision that it made, or `None` if a condition failed. After an error it may have been made or not.
    pub(super) async fn commit(self) -> Result<Option<i64>> {
        let answer =
            self.etcd.asked(self.etcd.client.transaction().when(self.checks).and_then(self.changes).commit()).await?;
        Ok(answer.succeeded().then(|| answer.revision().get()))
    }
}
