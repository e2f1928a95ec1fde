//! The view: a node's cache of the index states, node records and elected compactor in etcd.
//!
//! A watch and a periodic full read keep it up to date. It may lag, and it stays readable while etcd is down.
//! [`View::read_index`] is the linearizable read.
//!
//! If etcd turns out to have lost changes (a rollback, as when a snapshot is restored), the view stops following it.
//! Every read that needs etcd then fails, until `cluster recover` has refilled etcd and written a new epoch.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use tokio::sync::watch;

use super::record_cache::{Baseline, Record, RecordCache};
use crate::cluster::metadata::etcd::{Etcd, Item};
use crate::cluster::metadata::records::{EPOCH, INDEXES, LEADER, Leader, NODES, Node, Role, State, VIEW};
use crate::error::{Code, Result, fail};
use crate::monitor::locked;
use crate::rpc::no_such_index;
use crate::runtime::Backoff;

/// How often all keys are read again, since a watch can stall without an error.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// Going this long without an answer from etcd counts as an [interruption](View::interruptions).
const SILENCE_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct View {
    pub(super) etcd: Arc<Etcd>,
    pub(super) cache: Mutex<RecordCache>,
    /// Wakes the tasks that wait in [`View::changed`].
    changes: watch::Sender<()>,
    connected: AtomicBool,
    ever_connected: AtomicBool,
    /// The count of interruptions, and when etcd last answered.
    contact: Mutex<(u64, Instant)>,
}

impl View {
    pub(crate) fn new(etcd: Arc<Etcd>) -> Self {
        Self {
            etcd,
            cache: Mutex::default(),
            changes: watch::Sender::new(()),
            connected: false.into(),
            ever_connected: false.into(),
            contact: Mutex::new((0, Instant::now())),
        }
    }

    /// Keeps the view up to date, for as long as it is polled.
    pub(crate) async fn follow(self: Arc<Self>) {
        /// Counts an interruption if this task dies, since changes go unseen until it is restarted.
        struct InterruptOnDrop<'a>(&'a View);
        impl Drop for InterruptOnDrop<'_> {
            fn drop(&mut self) {
                locked(&self.0.contact).0 += 1;
            }
        }
        let _guard = InterruptOnDrop(&self);
        let (mut backoff, mut logged) = (Backoff::new(REFRESH_INTERVAL / 8, REFRESH_INTERVAL), false);
        loop {
            match self.refresh().await {
                Ok(revision) => {
                    backoff.reset();
                    logged = false;
                    self.watch(revision).await;
                }
                Err(_) if self.rollback().is_some() || logged => {}
                Err(error) => {
                    tracing::warn!("{error}");
                    logged = true;
                }
            }
            backoff.wait().await;
        }
    }

    /// Applies each change after `revision`. Returns when the watch breaks, a refresh fails, requests fail over to
    /// another etcd member, or the epoch changes.
    async fn watch(&self, revision: i64) {
        let (baseline, member) = (self.baseline(), self.etcd.preferred_member());
        let watch = async {
            let mut changes = std::pin::pin!(self.etcd.watch(VIEW, revision));
            while let Some(item) = changes.next().await.filter(|item| item.key != EPOCH) {
                self.update_cache(baseline, |cache| cache.apply(&item));
            }
            locked(&self.contact).0 += 1;
        };
        let poll = async {
            while member == self.etcd.preferred_member() && locked(&self.cache).accepts(baseline) {
                tokio::time::sleep(REFRESH_INTERVAL).await;
                if self.refresh().await.is_err() {
                    locked(&self.contact).0 += 1;
                    break;
                }
            }
        };
        tokio::select! { () = watch => {}, () = poll => {} }
    }

    fn baseline(&self) -> Baseline {
        locked(&self.cache).baseline()
    }

    /// Runs `apply` on the cache, unless there was a rollback or a new epoch since `baseline`. Wakes waiters if `apply`
    /// returns true.
    pub(super) fn update_cache(&self, baseline: Baseline, apply: impl FnOnce(&mut RecordCache) -> bool) {
        let mut cache = locked(&self.cache);
        if cache.accepts(baseline) && apply(&mut cache) {
            self.changes.send_replace(());
        }
    }

    /// Reads all watched keys into the view, and returns the revision of that read. Fails if etcd was rolled back.
    pub(crate) async fn refresh(&self) -> Result<i64> {
        // Some releases of etcd can give one stale answer after a member was paused, so a rollback takes two to prove.
        let mut contradicted = false;
        loop {
            let mut baseline = self.baseline();
            let (mut items, revision) =
                self.etcd.list(VIEW).await.inspect_err(|_| self.connected.store(false, Relaxed))?;
            // A missing epoch key can also prove a rollback, so its absence is checked like a value.
            if let Err(at) = items.binary_search_by(|item| item.key.as_str().cmp(EPOCH)) {
                items.insert(at, Item { key: EPOCH.to_owned(), value: None, revision });
            }
            self.record_contact();
            let mut cache = locked(&self.cache);
            if cache.adopt_epoch(&items) {
                baseline = cache.baseline();
                locked(&self.contact).0 += 1;
                if self.is_loaded() {
                    tracing::info!("etcd was recovered from the store, and this node follows it again");
                }
            }
            if cache.accepts(baseline) {
                match cache.rollback_evidence(baseline, revision, &items) {
                    Some(evidence) if contradicted => self.freeze(&mut cache, evidence),
                    Some(_) => contradicted = true,
                    None => {
                        cache.apply_listing(&items, revision);
                        self.connected.store(true, Relaxed);
                        self.ever_connected.store(true, Relaxed);
                        self.changes.send_replace(());
                        return Ok(revision);
                    }
                }
            }
            drop(cache);
            self.check_no_rollback()?;
        }
    }

    /// Caches `items`, which were read at `revision` by a request that began at `baseline`. If they contradict the
    /// cache, it refreshes instead, which finds out whether etcd was rolled back or recovered.
    pub(super) async fn observe(&self, baseline: Baseline, revision: i64, items: &[Item]) -> Result<()> {
        self.record_contact();
        let is_consistent = {
            let cache = locked(&self.cache);
            cache.accepts(baseline) && cache.rollback_evidence(baseline, revision, items).is_none()
        };
        if !is_consistent {
            return self.refresh().await.map(drop);
        }
        for item in items {
            // An absent key is not cached unless it was present, or lookups of unknown names would grow the cache.
            self.update_cache(baseline, |cache| {
                (item.value.is_some() || cache.records.contains_key(&item.key)) && cache.apply(item)
            });
        }
        Ok(())
    }

    /// Records a rollback, which stops all updates of the cache until the next epoch.
    fn freeze(&self, cache: &mut RecordCache, evidence: String) {
        let message = format!(
            "{evidence}, as when a snapshot is restored; run `insitu cluster recover` with this cluster's --etcd and \
             --store to bring back what etcd lost"
        );
        if cache.rollback.is_none() {
            tracing::error!("{message}");
        }
        cache.rollback.get_or_insert(message);
        self.connected.store(false, Relaxed);
        self.changes.send_replace(());
    }

    /// Stops following etcd until it is recovered. `evidence` starts the error message, and says what etcd has lost.
    pub(crate) fn report_rollback(&self, evidence: String) {
        self.freeze(&mut locked(&self.cache), evidence);
    }

    /// The error message for the user, if etcd has lost changes.
    pub(crate) fn rollback(&self) -> Option<String> {
        locked(&self.cache).rollback.clone()
    }

    pub(crate) fn check_no_rollback(&self) -> Result<()> {
        self.rollback().map_or(Ok(()), |message| fail!(Code::Unavailable, "{message}"))
    }

    /// Records an answer from etcd. A long silence adds 2: one that [`View::interruptions`] showed while it lasted, and
    /// one for its end.
    pub(super) fn record_contact(&self) {
        let mut contact = locked(&self.contact);
        *contact = (contact.0 + 2 * u64::from(contact.1.elapsed() > SILENCE_TIMEOUT), Instant::now());
    }

    /// A number that rises whenever this node loses contact with etcd, and again when a long silence ends. While it
    /// stays the same, etcd cannot have been replaced.
    pub(crate) fn interruptions(&self) -> u64 {
        let contact = locked(&self.contact);
        contact.0 + u64::from(contact.1.elapsed() > SILENCE_TIMEOUT)
    }

    /// Waits until the view is next updated, or for `timeout`.
    pub(crate) async fn changed(&self, timeout: Duration) {
        let _ = tokio::time::timeout(timeout, self.changes.subscribe().changed()).await;
    }

    /// Whether the last refresh succeeded, and no rollback has been found since.
    pub(crate) fn is_connected(&self) -> bool {
        self.connected.load(Relaxed)
    }

    /// Whether any refresh has succeeded yet.
    pub(crate) fn is_loaded(&self) -> bool {
        self.ever_connected.load(Relaxed)
    }

    pub(crate) async fn until_loaded(&self) {
        let _ = self.changes.subscribe().wait_for(|()| self.is_loaded()).await;
    }

    /// The records under `prefix` that `pick` accepts, by the rest of their keys.
    fn records_under<T>(&self, prefix: &str, pick: impl Fn(&Record) -> Option<T>) -> BTreeMap<String, T> {
        let records = &locked(&self.cache).records;
        let inside = records
            .range(prefix.to_owned()..)
            .map_while(|(key, (_, record))| Some((key.strip_prefix(prefix)?, record)));
        inside.filter_map(|(name, record)| Some((name.to_owned(), pick(record)?))).collect()
    }

    pub(crate) fn indexes(&self) -> BTreeMap<String, Arc<State>> {
        self.records_under(INDEXES, |record| if let Record::Index(state) = record { Some(state.clone()) } else { None })
    }

    pub(crate) fn nodes(&self) -> BTreeMap<String, Arc<Node>> {
        self.records_under(NODES, |record| if let Record::Node(node) = record { Some(node.clone()) } else { None })
    }

    pub(crate) fn node(&self, name: &str) -> Option<Arc<Node>> {
        match locked(&self.cache).records.get(&format!("{NODES}{name}")) {
            Some((_, Record::Node(node))) => Some(node.clone()),
            _ => None,
        }
    }

    pub(crate) fn leader(&self) -> Option<Leader> {
        self.records_under(
            LEADER,
            |record| if let Record::Leader(leader) = record { Some(leader.clone()) } else { None },
        )
        .remove("")
    }

    /// The names of the shard nodes that are not draining, in order. Slices are placed on these.
    pub(crate) fn active_shards(&self) -> Vec<String> {
        let is_active = |node: &Node| node.role == Role::Shard && !node.draining;
        self.nodes().into_iter().filter(|(_, node)| is_active(node)).map(|(name, _)| name).collect()
    }

    /// The nodes that report a loaded replica of the slice with this [name](State::slice_name).
    pub(crate) fn ready_nodes(&self, slice: &str) -> Vec<String> {
        self.records_under(NODES, |record| {
            matches!(record, Record::Node(node) if node.slices.contains_key(slice)).then_some(())
        })
        .into_keys()
        .collect()
    }

    /// An index's cached state, and the revision that wrote it.
    pub(crate) fn index(&self, name: &str) -> Result<(Arc<State>, i64)> {
        match locked(&self.cache).records.get(&format!("{INDEXES}{name}")) {
            Some((revision, Record::Index(state))) => Ok((state.clone(), *revision)),
            _ => Err(no_such_index(name)),
        }
    }

    /// A linearizable read of an index's state and its revision: it reflects every change made before this call.
    pub(crate) async fn read_index(&self, name: &str) -> Result<(Arc<State>, i64)> {
        let baseline = self.baseline();
        let item = self.etcd.get(&format!("{INDEXES}{name}")).await?;
        // For a key that exists, the answer has only the key's revision. `i64::MAX` skips the check of etcd's own.
        let revision = if item.value.is_some() { i64::MAX } else { item.revision };
        self.observe(baseline, revision, std::slice::from_ref(&item)).await?;
        // A value that cannot be parsed is cached as absent. Report the parse error in that case.
        self.index(name)
            .or_else(|absent| item.value.as_ref().map(|_| item.parse::<State>()).transpose().and(Err(absent)))
    }
}
