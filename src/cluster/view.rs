//! A node's copy of what etcd says of indexes, nodes and the leader. It may lag, and it outlasts an outage.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use tokio::sync::watch;

use super::etcd::{Etcd, Item, Transaction};
use super::records::{INDEXES, LEADER, Leader, NODES, Node, Role, State, VIEW};
use crate::error::Result;
use crate::monitor::locked;
use crate::rpc::no_such_index;

/// How often all is read again, since a watch can fall silent without saying so.
const REREAD: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum Record {
    Index(Arc<State>),
    Node(Arc<Node>),
    Leader(Leader),
    /// Removed, or not understood.
    Absent,
}

pub(crate) struct View {
    etcd: Arc<Etcd>,
    /// By key, with the revision that each is known as of.
    records: Mutex<BTreeMap<String, (i64, Record)>>,
    changes: watch::Sender<()>,
    connected: AtomicBool,
    ever_connected: AtomicBool,
}

impl View {
    pub(super) fn new(etcd: Arc<Etcd>) -> Self {
        Self {
            etcd,
            records: Mutex::default(),
            changes: watch::Sender::new(()),
            connected: false.into(),
            ever_connected: false.into(),
        }
    }

    /// A view that keeps itself up to date.
    pub(super) fn follow(etcd: Arc<Etcd>) -> Arc<Self> {
        let view = Arc::new(Self::new(etcd));
        tokio::spawn(view.clone().keep_up());
        view
    }

    async fn keep_up(self: Arc<Self>) {
        let mut complained = false;
        loop {
            let mut revision = self.refresh().await;
            if let Ok(from) = revision {
                complained = false;
                let watch = self.etcd.watch(VIEW, from).for_each(|item| {
                    self.learn(&item);
                    std::future::ready(())
                });
                let reread = async {
                    while revision.is_ok() {
                        tokio::time::sleep(REREAD).await;
                        revision = self.refresh().await;
                    }
                };
                tokio::select! { () = watch => {}, () = reread => {} }
            }
            if let Err(error) = revision
                && !std::mem::replace(&mut complained, true)
            {
                tracing::warn!("{error}");
            }
            tokio::time::sleep(REREAD / 5).await;
        }
    }

    /// Reads everything, and gives the revision that it was of.
    pub(crate) async fn refresh(&self) -> Result<i64> {
        let (items, revision) = self.etcd.list(VIEW).await.inspect_err(|_| self.connected.store(false, Relaxed))?;
        items.iter().for_each(|item| self.learn(item));
        locked(&self.records)
            .retain(|key, known| known.0 > revision || items.binary_search_by(|item| item.key.cmp(key)).is_ok());
        self.connected.store(true, Relaxed);
        self.ever_connected.store(true, Relaxed);
        self.changes.send_replace(());
        Ok(revision)
    }

    fn learn(&self, item: &Item) {
        if locked(&self.records).get(&item.key).is_some_and(|known| known.0 >= item.revision) {
            return;
        }
        let record = match item.key.as_str() {
            _ if item.value.is_none() => Ok(Record::Absent),
            key if key.starts_with(INDEXES) => item.parse().map(Arc::new).map(Record::Index),
            key if key.starts_with(NODES) => item.parse().map(Arc::new).map(Record::Node),
            LEADER => item.parse().map(Record::Leader),
            _ => Ok(Record::Absent),
        };
        self.note(
            item.key.clone(),
            item.revision,
            record.inspect_err(|error| tracing::error!("{error}")).unwrap_or(Record::Absent),
        );
    }

    fn note(&self, key: String, revision: i64, record: Record) {
        let mut records = locked(&self.records);
        if records.get(&key).is_none_or(|known| known.0 < revision) {
            records.insert(key, (revision, record));
            self.changes.send_replace(());
        }
    }

    /// Is over when something changes, or after `most`.
    pub(super) async fn changed(&self, most: Duration) {
        let _ = tokio::time::timeout(most, self.changes.subscribe().changed()).await;
    }

    /// Whether etcd answered the last time.
    pub(super) fn is_connected(&self) -> bool {
        self.connected.load(Relaxed)
    }

    pub(crate) fn is_filled(&self) -> bool {
        self.ever_connected.load(Relaxed)
    }

    fn under<T>(&self, prefix: &str, pick: impl Fn(&Record) -> Option<T>) -> BTreeMap<String, T> {
        let records = locked(&self.records);
        let inside =
            records.range(prefix.to_owned()..).map_while(|(key, known)| Some((key.strip_prefix(prefix)?, &known.1)));
        inside.filter_map(|(name, record)| Some((name.to_owned(), pick(record)?))).collect()
    }

    pub(crate) fn indexes(&self) -> BTreeMap<String, Arc<State>> {
        self.under(INDEXES, |record| if let Record::Index(state) = record { Some(state.clone()) } else { None })
    }

    pub(super) fn nodes(&self) -> BTreeMap<String, Arc<Node>> {
        self.under(NODES, |record| if let Record::Node(node) = record { Some(node.clone()) } else { None })
    }

    pub(super) fn leader(&self) -> Option<Leader> {
        self.under(LEADER, |record| if let Record::Leader(leader) = record { Some(leader.clone()) } else { None })
            .remove("")
    }

    /// The shard nodes that can take slices, in order of name.
    pub(super) fn members(&self) -> Vec<String> {
        self.nodes()
            .into_iter()
            .filter(|(_, node)| node.role == Role::Shard && !node.draining)
            .map(|(name, _)| name)
            .collect()
    }

    /// The nodes that can search the slice of this name.
    pub(super) fn holders(&self, slice: &str) -> Vec<String> {
        self.under(NODES, |record| {
            matches!(record, Record::Node(node) if node.slices.contains_key(slice)).then_some(())
        })
        .into_keys()
        .collect()
    }

    /// An index as last seen, with the revision that wrote it.
    pub(crate) fn index(&self, name: &str) -> Result<(Arc<State>, i64)> {
        match locked(&self.records).get(&format!("{INDEXES}{name}")) {
            Some((revision, Record::Index(state))) => Ok((state.clone(), *revision)),
            _ => Err(no_such_index(name)),
        }
    }

    /// An index with every change that was made before this call.
    pub(crate) async fn fresh(&self, name: &str) -> Result<(Arc<State>, i64)> {
        let item = self.etcd.get(&format!("{INDEXES}{name}")).await?;
        // Names that were only asked for take no room.
        if item.value.is_some() || self.index(name).is_ok() {
            self.learn(&item);
        }
        self.index(name)
            .or_else(|absent| item.value.as_ref().map(|_| item.parse::<State>()).transpose().and(Err(absent)))
    }

    /// Makes `state` the index's, with the rest of `transaction`, if the index is still as at `revision`.
    pub(super) async fn commit(
        &self,
        name: &str,
        revision: Option<i64>,
        state: State,
        transaction: Transaction<'_>,
    ) -> Result<bool> {
        let key = format!("{INDEXES}{name}");
        let transaction = match revision {
            Some(revision) => transaction.if_unchanged(&key, revision),
            None => transaction.if_absent(&key),
        };
        let made = transaction.put(&key, &state, None).commit().await?;
        Ok(made.map(|revision| self.note(key, revision, Record::Index(Arc::new(state)))).is_some())
    }

    /// Applies `change` to the index with this `uid`, unless it returns false. A `leader` can only while it is one.
    pub(super) async fn update(
        &self,
        (name, uid): (&str, &str),
        leader: Option<&Leader>,
        change: impl Fn(&mut State) -> bool,
    ) -> Result<bool> {
        loop {
            let (state, revision) = self.fresh(name).await?;
            let mut state = State::clone(&state);
            if state.uid != uid || !change(&mut state) {
                return Ok(false);
            }
            let fenced = leader
                .into_iter()
                .fold(self.etcd.transaction(), |transaction, leader| transaction.if_holds(LEADER, leader));
            if self.commit(name, Some(revision), state, fenced).await? {
                return Ok(true);
            }
            if leader.is_some() {
                self.learn(&self.etcd.get(LEADER).await?);
                if self.leader().as_ref() != leader {
                    return Ok(false);
                }
            }
        }
    }
}
