//! The state that all requests share, and that of one request.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::RwLock;

use crate::engine::Caller;
use crate::error::{Code, Result, fail};
use crate::monitor::locked;
use crate::record::{Alteration, Record};
use crate::request::{Deadline, Operation, Scan};
use crate::rpc::listener::Charge;
use crate::server::api::Api;
use crate::server::qdrant::mapping::Collection;

/// A decoded request or an answer may take this many times the bytes of the largest body.
const MEMORY_PER_BODY_BYTE: usize = 16;
/// The most records that one scan asks the engine for.
const PAGE_RECORDS: usize = 8192;

/// The aliases of one collection. Each has a number that rises whenever it is moved to another collection.
pub(super) type AliasNumbers = std::collections::BTreeMap<String, u64>;

pub(crate) struct Service {
    api: Arc<Api>,
    /// The locks that some request holds or waits for, by name.
    locks: Mutex<HashMap<String, Weak<RwLock<()>>>>,
    /// The aliases of each collection, when it was last looked at.
    pub(super) known_aliases: Mutex<HashMap<String, AliasNumbers>>,
    /// Counts the changes to aliases. It is raised while `known_aliases` is locked.
    pub(super) alias_changes: AtomicU64,
    pub(super) operations: AtomicU64,
}

impl Service {
    pub(in crate::server) fn new(api: Arc<Api>) -> Self {
        let (locks, known_aliases, alias_changes, operations) = Default::default();
        Self { api, locks, known_aliases, alias_changes, operations }
    }

    /// The lock of this name. A collection's name stands for its points, and other names have a slash.
    pub(super) fn lock(&self, name: &str) -> Arc<RwLock<()>> {
        let mut locks = locked(&self.locks);
        locks.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let lock = Arc::default();
            locks.retain(|_, lock| lock.strong_count() > 0);
            locks.insert(name.to_owned(), Arc::downgrade(&lock));
            lock
        })
    }
}

/// One request.
pub(crate) struct Context {
    pub(super) service: Arc<Service>,
    pub(super) charge: Arc<Charge>,
    pub(super) deadline: Deadline,
    /// The approximate memory of the answer so far.
    answer_bytes: AtomicUsize,
}

impl Context {
    pub(crate) fn new(service: Arc<Service>, charge: Arc<Charge>, deadline: Deadline) -> Self {
        Self { service, charge, deadline, answer_bytes: AtomicUsize::new(0) }
    }

    pub(in crate::server) fn api(&self) -> &Api {
        &self.service.api
    }

    pub(crate) fn answer_bytes(&self) -> usize {
        self.answer_bytes.load(Relaxed)
    }

    /// Reserves the memory that decoding the request will take.
    pub(crate) fn reserve_request(&self, bytes: usize) -> Result<()> {
        let max = MEMORY_PER_BODY_BYTE * self.api().max_body;
        if bytes > max {
            fail!(
                Code::TooLarge,
                "the request has too many parts to decode in {max} bytes; split it, or raise --max-body"
            );
        }
        self.charge.add(bytes)
    }

    /// Reserves the memory for a part of the answer, and for its encoded copy.
    pub(super) fn reserve_answer(&self, bytes: usize) -> Result<()> {
        let max = MEMORY_PER_BODY_BYTE * self.api().max_body;
        if self.answer_bytes.fetch_add(bytes, Relaxed) + bytes > max {
            fail!(
                Code::TooLarge,
                "the answer is past the limit of {max} bytes; ask for it in parts, or raise --max-body"
            );
        }
        self.charge.add(2 * bytes)
    }

    /// A charge for memory that is freed before the request ends.
    pub(super) fn temporary_charge(&self) -> Result<Arc<Charge>> {
        self.api().budget.admit(true)
    }

    /// The index `name`, with no regard to aliases.
    pub(super) async fn open(&self, name: &str) -> Result<Collection> {
        let index = self.api().index(name).await?;
        let (space, schema) = (index.space(), index.schema(Caller::Task(self.deadline)).await?);
        Ok(Collection { name: name.to_owned(), space, schema })
    }

    pub(super) async fn write(&self, name: &str, operation: Operation<'static>) -> Result<()> {
        self.api().write(name, operation, String::new(), &*self.temporary_charge()?).await.map(drop)
    }

    pub(super) async fn set_metadata(&self, name: &str, key: String, value: Option<String>) -> Result<()> {
        self.write(name, Operation::Alter(Alteration::SetMetadata { key, value })).await
    }

    /// The records of `scan`, whose limit may be above that of one page.
    pub(super) fn pages<'a>(&'a self, collection: &'a Collection, scan: Scan) -> Pages<'a> {
        let remaining = scan.ids.as_ref().map_or(scan.limit, |ids| ids.len().min(scan.limit));
        Pages { context: self, name: &collection.name, scan, remaining, charge: None }
    }

    /// All records of `scan`, as a part of the answer.
    pub(super) async fn records(&self, collection: &Collection, scan: Scan) -> Result<Vec<Record>> {
        let (mut pages, mut records) = (self.pages(collection, scan), Vec::new());
        while let Some(page) = pages.next().await? {
            self.reserve_answer(page.iter().map(Record::memory_bytes).sum())?;
            records.extend(page);
        }
        Ok(records)
    }
}

pub(super) struct Pages<'a> {
    context: &'a Context,
    name: &'a str,
    scan: Scan,
    remaining: usize,
    /// The memory of the last page.
    charge: Option<Arc<Charge>>,
}

impl Pages<'_> {
    pub(super) async fn next(&mut self) -> Result<Option<Vec<Record>>> {
        if self.remaining == 0 {
            return Ok(None);
        }
        let scan = Scan { limit: self.remaining.min(PAGE_RECORDS), ..self.scan.clone() };
        let charge = self.charge.insert(self.context.temporary_charge()?);
        let page = self.context.api().scan(self.name, scan, self.context.deadline, charge).await?;
        self.remaining = if page.next.is_some() { self.remaining.saturating_sub(page.records.len()) } else { 0 };
        self.scan.after = page.next;
        Ok(Some(page.records))
    }
}
