//! The etcd client: reads, watches, leases and transactions, with failover between members.
//!
//! Keys are relative to the prefix `/CLUSTER/`, and values are JSON. Every read is linearizable.

mod alarms;
mod maintenance;
mod members;

use std::ops::Range;
use std::time::Duration;

use etcdrs::client::{
    Delete, Get, Put, TransactionCheck, TransactionCheckOp, TransactionOp, TransactionOpResponse, Watch, WatchEvent,
};
use etcdrs::{LeaseId, Prefix, Record, Revision};
use futures_util::{Stream, StreamExt, TryStreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::alarms::Alarm;
use self::members::Members;
use crate::cluster::options::EtcdOptions;
use crate::error::{Code, Error, Result, refuse};
use crate::rpc::check_name;

/// A key with its value, and the revision that last modified it.
pub(crate) struct Item {
    pub(crate) key: String,
    /// `None` if the key is absent as of `revision`, or in a watch if that revision deleted it.
    pub(crate) value: Option<bytes::Bytes>,
    pub(super) revision: i64,
}

impl Item {
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_slice(self.value.as_deref().unwrap_or_default()).map_err(|error| Error::Service {
            code: Code::Damaged,
            message: format!("etcd's key {:?} is damaged, or needs a newer insitu: {error}", self.key),
        })
    }
}

/// An etcd transaction: its changes are applied atomically if all its conditions hold.
///
/// Failover can send a transaction to several members. So it must be harmless if a second copy arrives later, and its
/// caller must allow for a condition that fails only because another copy was applied first.
pub(crate) struct Transaction<'a> {
    etcd: &'a Etcd,
    checks: Vec<TransactionCheck>,
    changes: Vec<TransactionOp>,
    /// The keys to read if a condition fails.
    reads: Vec<String>,
}

/// The result of a transaction.
pub(super) struct Outcome {
    /// etcd's revision just after it.
    pub(super) revision: i64,
    /// `None` if the changes were made. Otherwise, the keys that were named with [`Transaction::or_read`], in order.
    pub(super) conflict: Option<Vec<Item>>,
}

pub(crate) struct Etcd {
    members: Members,
    /// The name of the insitu cluster, which starts all its keys.
    pub(crate) cluster: String,
    prefix: String,
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("plain data always encodes")
}

impl Etcd {
    pub(crate) fn connect(options: &EtcdOptions) -> Result<Self> {
        let cluster = options.cluster.clone();
        if check_name(&cluster).is_err() {
            refuse!("{cluster:?} cannot name a cluster; use letters, digits and hyphens");
        }
        Ok(Self { members: Members::new(options)?, prefix: format!("/{cluster}/"), cluster })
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

    /// `record` if there is one, and otherwise the absence of `key` as of `revision`.
    fn item_or_absence(&self, record: Option<&Record>, key: &str, revision: i64) -> Item {
        record.map_or_else(|| Item { key: key.to_owned(), value: None, revision }, |record| self.item_of(record))
    }

    /// The key's value, or its absence as of the latest revision.
    pub(crate) async fn get(&self, key: &str) -> Result<Item> {
        let answer = self.members.call(|member| async { Ok(member.client.get(self.key(key)).await?) }).await?;
        Ok(self.item_or_absence(answer.record(), key, answer.header().revision().get()))
    }

    /// The keys that start with `prefix`, in order, and the revision at which they were read.
    pub(crate) async fn list(&self, prefix: &str) -> Result<(Vec<Item>, i64)> {
        self.range(prefix..&format!("{prefix}\u{10ffff}")).await
    }

    /// The keys in a half-open range, in order, and the revision at which they were read.
    pub(crate) async fn range(&self, keys: Range<&str>) -> Result<(Vec<Item>, i64)> {
        let read = self.members.call(|member| async {
            let view = member.client.list(self.key(keys.start)..self.key(keys.end)).await?;
            let revision = view.revision().get();
            let records: Vec<Record> = view.into_stream().try_collect().await?;
            Ok((records.iter().map(|record| self.item_of(record)).collect(), revision))
        });
        read.await
    }

    /// Identifies the member that requests and new watches go to first.
    pub(super) fn preferred_member(&self) -> usize {
        self.members.preferred().0
    }

    /// The changes under `prefix` after `revision`, from the preferred member. The stream may lag, and ends at the
    /// first error.
    pub(super) fn watch(&self, prefix: &str, revision: i64) -> impl Stream<Item = Item> {
        let from = Revision::new(revision + 1).expect("revisions are positive");
        let watch = Watch::new(Prefix(self.key(prefix))).start_revision(from);
        let events = self.members.preferred().1.client.watcher([watch]);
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

    pub(crate) fn transaction(&self) -> Transaction<'_> {
        Transaction { etcd: self, checks: Vec::new(), changes: Vec::new(), reads: Vec::new() }
    }

    pub(crate) async fn grant(&self, ttl: Duration) -> Result<LeaseId> {
        self.members.call(|member| async { Ok(member.client.grant_lease().ttl(ttl).await?.info().lease_id) }).await
    }

    /// Renews a lease. Returns false if it has expired.
    pub(crate) async fn renew(&self, lease: LeaseId) -> Result<bool> {
        let renewal = self.members.call(|member| async {
            // A Raft leader that is partitioned from the others would accept a renewal, but cannot answer a read.
            member.client.get(self.key("")).await?;
            member.keep_alive(lease).await
        });
        renewal.await
    }

    pub(crate) async fn revoke(&self, lease: LeaseId) -> Result<()> {
        self.members.call(|member| async { Ok(member.client.revoke_lease(lease).await.map(drop)?) }).await
    }

    pub(crate) async fn alarms(&self) -> Result<Vec<Alarm>> {
        self.members.call(maintenance::list_alarms).await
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

    pub(crate) fn if_absent(self, key: &str) -> Self {
        let key = self.etcd.key(key);
        self.when(TransactionCheck::not_present(key))
    }

    /// Requires that `revision` was the last to modify the key.
    pub(super) fn if_unchanged(self, key: &str, revision: i64) -> Self {
        let (key, revision) = (self.etcd.key(key), Revision::new(revision).expect("revisions are positive"));
        self.when(TransactionCheck::modified_revision(key, TransactionCheckOp::Equal, revision))
    }

    /// Requires the key to be as it was when `item` was read, whether present or absent.
    pub(crate) fn if_as_read(self, item: &Item) -> Self {
        if item.value.is_some() { self.if_unchanged(&item.key, item.revision) } else { self.if_absent(&item.key) }
    }

    /// Requires the key's value to be the JSON of `value`.
    pub(crate) fn if_equals(self, key: &str, value: &impl Serialize) -> Self {
        let key = self.etcd.key(key);
        self.when(TransactionCheck::value(key, TransactionCheckOp::Equal, json(value)))
    }

    /// Sets the key to the JSON of `value`. With a lease, etcd deletes the key when the lease expires.
    pub(crate) fn put(self, key: &str, value: &impl Serialize, lease: Option<LeaseId>) -> Self {
        let put = lease.into_iter().fold(Put::new(self.etcd.key(key)).value(json(value)), Put::lease);
        self.then(put)
    }

    pub(crate) fn remove(self, key: &str) -> Self {
        let key = self.etcd.key(key);
        self.then(Delete::new(key))
    }

    pub(crate) fn remove_range(self, keys: Range<&str>) -> Self {
        let keys = self.etcd.key(keys.start)..self.etcd.key(keys.end);
        self.then(Delete::with_range(keys))
    }

    /// Reads `key` in the same step if a condition fails.
    pub(crate) fn or_read(mut self, key: &str) -> Self {
        self.reads.push(key.to_owned());
        self
    }

    /// Sends the transaction. After an error, it is unknown whether the changes were made.
    pub(super) async fn run(self) -> Result<Outcome> {
        let Self { etcd, checks, changes, reads } = &self;
        let send = etcd.members.call(|member| async {
            let gets: Vec<TransactionOp> = reads.iter().map(|key| Get::new(etcd.key(key)).into()).collect();
            let transaction = member.client.transaction().when(checks.clone()).and_then(changes.clone());
            Ok(transaction.or_else(gets).commit().await?)
        });
        let answer = send.await?;
        let revision = answer.revision().get();
        let item = |(key, response): (&String, &TransactionOpResponse)| {
            let record = if let TransactionOpResponse::Get(record) = response { record.as_ref() } else { None };
            etcd.item_or_absence(record, key, revision)
        };
        let conflict = (!answer.succeeded()).then(|| reads.iter().zip(answer.responses()).map(item).collect());
        Ok(Outcome { revision, conflict })
    }

    /// Calls [`Transaction::run`], and returns only whether the conditions held.
    pub(crate) async fn commit(self) -> Result<bool> {
        Ok(self.run().await?.conflict.is_none())
    }
}
