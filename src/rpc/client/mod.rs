//! [`Client`], the public API of an index on a server.

mod coalesce;
mod direct;
mod engine;
mod link;
mod options;
mod writes;

use std::sync::Arc;

use self::engine::{RemoteEngine, fetch_schema};
use self::link::{Link, Retry, method};
pub use self::options::ConnectOptions;
use super::address::Address;
use super::v1::{self, indexes_client::IndexesClient};
use crate::attributes::{Attributes, Filter, Patch};
use crate::engine::{Handle, Info};
use crate::error::{Code, Result, refuse};
use crate::record::{FieldColumn, FieldSpec, Ids, RecordSchema};
use crate::request::{Facet, Neighbors, Page, QueryTree, Ranking, Scan, SearchOptions};
use crate::runtime::block_on;
use crate::vectors::{Dtype, Metric, Vectors};

/// An index on a server or a cluster, with the calls of [`Index`](crate::Index). Calls block, and any number
/// of threads may share one client.
///
/// A call is retried with backoff while the server is overloaded or unreachable. Each write carries a unique id, so
/// the server applies it only once. If it stays unknown whether a write was applied, the error has
/// [`Code::OutcomeUnknown`](crate::Code::OutcomeUnknown).
///
/// ```
/// use insitu::{Client, ConnectOptions, Dtype, Metric, SearchOptions, Vectors};
///
/// # let folder = tempfile::tempdir()?;
/// # let address = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
/// # let command = ["insitu".into(), "serve".into(), folder.path().into(), "--listen".into(), (&address).into()];
/// # std::thread::spawn(|| insitu::cli::main(command));
/// # assert!((0..3000).any(|_| {
/// #     std::thread::sleep(std::time::Duration::from_millis(10));
/// #     std::net::TcpStream::connect(&address).is_ok()
/// # }));
/// // `insitu serve DIR` is listening at `address`.
/// let docs = Client::create(&format!("http://{address}/docs"), 2, Dtype::F32, Metric::L2, &ConnectOptions::default())?;
/// docs.upsert(&[7, 8], &Vectors::new(&[0.0f32, 0.0, 3.0, 4.0], 2)?)?;
///
/// let found = docs.search(&Vectors::new(&[3.0f32, 3.0], 2)?, 1, &SearchOptions::default())?;
/// assert_eq!((found.ids(0), found.distances(0)), (&[8][..], &[1.0][..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Client {
    handle: Handle,
    server: String,
    name: String,
}

/// Returns a channel to the server in `url`, and the index name in `url`.
fn link_to_index(url: &str, options: &ConnectOptions) -> Result<(Link, String)> {
    let address = Address::parse(url)?;
    let Some(name) = address.name.clone() else { refuse!("{url:?} names no index; add /NAME") };
    Ok((Link::new(&address, options)?, name))
}

impl Client {
    /// Connects to the index at `url`, which is `http://HOST:PORT/NAME` or the same with `https`.
    pub fn connect(url: &str, options: &ConnectOptions) -> Result<Self> {
        let (link, name) = link_to_index(url, options)?;
        Self::from_link(link, name, options)
    }

    /// Creates an empty index at `url` and connects to it. `options` give its [id type](ConnectOptions::id_type) and
    /// [fields](ConnectOptions::field). An existing index that agrees in all of that is used as it is.
    pub fn create(url: &str, dim: usize, dtype: Dtype, metric: Metric, options: &ConnectOptions) -> Result<Self> {
        crate::vectors::check_dim(dim)?;
        let (link, name) = link_to_index(url, options)?;
        options.schema.check()?;
        if options.schema != RecordSchema::default() {
            // A server of an earlier release would ignore the schema and make a plain index. It fails this call.
            match block_on(fetch_schema(&link, &name, Retry::Connect), options.interrupt.as_ref()) {
                Err(error) if error.code() != Code::NotFound => return Err(error),
                _ => {}
            }
        }
        let v1::GetSchemaResponse { id_type, fields, indexed, .. } = options.schema.to_wire();
        let request = v1::CreateRequest {
            index: name.clone(),
            dim: dim as u32,
            dtype: dtype.to_wire(),
            metric: metric.to_wire(),
            id_type,
            fields,
            indexed,
        };
        let call = link.call(Retry::Connect, request, method!(IndexesClient::create));
        block_on(call, options.interrupt.as_ref())?;
        Self::from_link(link, name, options)
    }

    /// The names of the indexes of the server at `url`.
    pub fn list(url: &str, options: &ConnectOptions) -> Result<Vec<String>> {
        let link = Link::new(&Address::parse(url)?, options)?;
        let call = link.call(Retry::Connect, v1::ListRequest {}, method!(IndexesClient::list));
        Ok(block_on(call, options.interrupt.as_ref())?.indexes)
    }

    /// Removes the index at `url`, and all its vectors.
    pub fn drop_index(url: &str, options: &ConnectOptions) -> Result<()> {
        let (link, index) = link_to_index(url, options)?;
        let call = link.call(Retry::AtMostOnce, v1::DropRequest { index }, method!(IndexesClient::drop));
        block_on(call, options.interrupt.as_ref()).map(drop)
    }

    /// Connects to the index `name` through `link`. Fails if the server has no such index.
    fn from_link(link: Link, name: String, options: &ConnectOptions) -> Result<Self> {
        let (server, interrupt) = (link.server.clone(), options.interrupt.clone());
        let engine = Arc::new(block_on(RemoteEngine::connect(link, name.clone()), interrupt.as_ref())?);
        Ok(Self { handle: Handle { engine, interrupt }, server, name })
    }

    #[doc(hidden)]
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// What the index holds, and the recall that the server has been delivering.
    pub fn info(&self) -> Result<Info> {
        self.handle.info()
    }

    /// As [`Index::search`](crate::Index::search). A large batch of queries is split into several requests.
    pub fn search(&self, queries: &Vectors, k: usize, options: &SearchOptions) -> Result<Neighbors> {
        self.handle.search(queries, k, options.clone())
    }

    /// As [`Index::query`](crate::Index::query).
    pub fn query(&self, tree: &QueryTree) -> Result<Ranking> {
        Ok(self.handle.query(vec![tree.clone()])?.pop().unwrap_or_default())
    }

    /// As [`Index::scan`](crate::Index::scan).
    pub fn scan(&self, scan: &Scan) -> Result<Page> {
        self.handle.scan(scan.clone())
    }

    /// As [`Index::facets`](crate::Index::facets).
    pub fn facets(&self, attribute: &str, filter: Option<&Filter>, limit: usize) -> Result<Vec<Facet>> {
        self.handle.facets(attribute, filter, limit)
    }

    /// As [`Index::upsert`](crate::Index::upsert). The batch must fit the server's limit on a request.
    pub fn upsert(&self, ids: &[u64], vectors: &Vectors) -> Result<()> {
        self.handle.upsert(ids, vectors, &[])
    }

    /// As [`Index::upsert_with`](crate::Index::upsert_with).
    pub fn upsert_with(&self, ids: &[u64], vectors: &Vectors, attributes: &[Attributes]) -> Result<()> {
        self.handle.upsert(ids, vectors, attributes)
    }

    /// As [`Index::upsert_records`](crate::Index::upsert_records).
    pub fn upsert_records<'a, 'b>(
        &self,
        ids: impl Into<Ids<'a>>,
        vectors: &Vectors,
        attributes: &[Attributes],
        fields: impl IntoIterator<Item = (&'b str, FieldColumn<'b>)>,
    ) -> Result<()> {
        self.handle.upsert_records(ids, vectors, attributes, fields)
    }

    /// As [`Index::update_attributes`](crate::Index::update_attributes).
    pub fn update_attributes<'a>(&self, ids: impl Into<Ids<'a>>, patches: &[Patch]) -> Result<()> {
        self.handle.update_attributes(ids, patches)
    }

    /// As [`Index::add_field`](crate::Index::add_field). It takes as long as it needs, whatever the timeout.
    pub fn add_field(&self, name: &str, spec: FieldSpec) -> Result<()> {
        self.handle.add_field(name, spec)
    }

    /// As [`Index::delete_records`](crate::Index::delete_records).
    pub fn delete_records<'a>(&self, ids: impl Into<Ids<'a>>) -> Result<u64> {
        self.handle.delete(ids)
    }

    /// As [`Index::set_attributes`](crate::Index::set_attributes).
    pub fn set_attributes(&self, ids: &[u64], attributes: &[Attributes]) -> Result<()> {
        self.handle.set_attributes(ids, attributes)
    }

    /// As [`Index::delete`](crate::Index::delete).
    pub fn delete(&self, ids: &[u64]) -> Result<u64> {
        self.handle.delete(ids)
    }

    /// As [`Index::delete_matching`](crate::Index::delete_matching).
    pub fn delete_matching(&self, filter: &Filter) -> Result<u64> {
        self.handle.delete_matching(filter)
    }

    /// As [`Index::get`](crate::Index::get). A long list of ids is split into several requests.
    pub fn get(&self, ids: &[u64]) -> Result<Vectors<'static>> {
        self.handle.get(ids)
    }

    /// As [`Index::attributes`](crate::Index::attributes). A long list of ids is split into several requests.
    pub fn attributes(&self, ids: &[u64]) -> Result<Vec<Attributes>> {
        self.handle.attributes(ids)
    }

    /// As [`Index::count`](crate::Index::count).
    pub fn count(&self, filter: &Filter) -> Result<u64> {
        self.handle.count(Some(filter))
    }

    /// As [`Index::compact`](crate::Index::compact). It takes as long as it needs, whatever the timeout.
    pub fn compact(&self) -> Result<()> {
        self.handle.compact()
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("server", &self.server).field("name", &self.name).finish_non_exhaustive()
    }
}
