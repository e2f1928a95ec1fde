//! The client of a served index.

mod link;
mod options;

use self::link::{Kind, Link};
pub use self::options::ConnectOptions;
use super::convert::search_request;
use super::dial::Address;
use super::{MOST_HITS, unique_id, v1};
use crate::error::{Code, Error, Result, fail, refuse};
use crate::index::Parts;
use crate::index::batch::{amendments, check_count, check_ids, upserted};
use crate::{Attributes, Dtype, Filter, Info, Metric, Neighbors, SearchOptions, Vectors};

/// The most queries, and bytes of vectors, in one request of a call that can be made in several.
const PART_QUERIES: usize = 4096;
const PART_BYTES: usize = 8 << 20;

/// An index on a server or a cluster, with the calls of [`Index`](crate::Index). Calls block, and any number
/// of threads may share one client.
///
/// A call is tried again for a while if the server is overloaded or out of reach. Each write carries an id
/// by which the server applies it once. If it stays unknown whether a write was applied, the error has
/// [`Code::OutcomeUnknown`].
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
    link: Box<Link>,
    name: String,
    /// Bytes in a stored vector.
    row_bytes: usize,
}

impl Client {
    /// Connects to the index at `url`, which is `http://HOST:PORT/NAME` or the same with `https`.
    pub fn connect(url: &str, options: &ConnectOptions) -> Result<Self> {
        Self::unchecked(url, options)?.checked()
    }

    /// Makes an empty index at `url` unless one just like it is there, and connects to it.
    pub fn create(url: &str, dim: usize, dtype: Dtype, metric: Metric, options: &ConnectOptions) -> Result<Self> {
        crate::vectors::check_dim(dim)?;
        let client = Self::unchecked(url, options)?;
        let request = v1::CreateRequest {
            index: client.name.clone(),
            dim: dim as u32,
            dtype: dtype.to_wire(),
            metric: metric.to_wire(),
        };
        client.link.call(Kind::First, request, |mut stub, request| async move { stub.create(request).await })?;
        client.checked()
    }

    /// The names of the indexes of the server at `url`.
    pub fn list(url: &str, options: &ConnectOptions) -> Result<Vec<String>> {
        let link = Link::new(&Address::parse(url)?, options)?;
        Ok(link
            .call(Kind::First, v1::ListRequest {}, |mut stub, request| async move { stub.list(request).await })?
            .indexes)
    }

    /// Removes the index at `url`, and all its vectors.
    pub fn drop_index(url: &str, options: &ConnectOptions) -> Result<()> {
        let Self { link, name: index, .. } = Self::unchecked(url, options)?;
        link.call(Kind::Once, v1::DropRequest { index }, |mut stub, request| async move { stub.drop(request).await })
            .map(drop)
    }

    fn unchecked(url: &str, options: &ConnectOptions) -> Result<Self> {
        let address = Address::parse(url)?;
        let Some(name) = address.name.clone() else { refuse!("{url:?} names no index; add /NAME") };
        Ok(Self { link: Link::new(&address, options)?.into(), name, row_bytes: 0 })
    }

    fn checked(self) -> Result<Self> {
        let info = self.describe(Kind::First)?;
        Ok(Self { row_bytes: info.dim * info.dtype.size(), ..self })
    }

    fn describe(&self, kind: Kind) -> Result<Info> {
        let request = v1::DescribeRequest { index: self.name.clone() };
        let answer = self.link.call(kind, request, |mut stub, request| async move { stub.describe(request).await })?;
        serde_json::from_str(&answer.json)
            .map_err(|error| Error::Internal(format!("the server's answer is not understood: {error}")))
    }

    /// What the index holds, and the recall that the server has been delivering.
    pub fn info(&self) -> Result<Info> {
        self.describe(Kind::Read)
    }

    /// As [`Index::search`](crate::Index::search). Many queries are sent in parts.
    pub fn search(&self, queries: &Vectors, k: usize, options: &SearchOptions) -> Result<Neighbors> {
        options.wish.check(k)?;
        let size = (MOST_HITS / k).min(PART_BYTES / queries.row_bytes()).min(PART_QUERIES);
        let mut found = Neighbors::with_capacity(queries.len());
        for first in (0..queries.len().max(1)).step_by(size) {
            let part = queries.slice(first..queries.len().min(first + size));
            let (count, request) = (part.len(), search_request(&self.name, part, k, options));
            let answer = match self
                .link
                .call(Kind::Read, request, |mut stub, request| async move { stub.search(request).await })
            {
                Err(Error::Invalid(fault)) if first > 0 => refuse!("among the queries from row {first}: {fault}"),
                answer => answer?,
            };
            found.extend_from_wire(&answer, count)?;
        }
        Ok(found)
    }

    /// As [`Index::upsert`](crate::Index::upsert). The batch must fit the server's limit on a request.
    pub fn upsert(&self, ids: &[u64], vectors: &Vectors) -> Result<()> {
        self.upsert_with(ids, vectors, &[])
    }

    /// As [`Index::upsert_with`](crate::Index::upsert_with).
    pub fn upsert_with(&self, ids: &[u64], vectors: &Vectors, attributes: &[Attributes]) -> Result<()> {
        upserted(ids, attributes)?;
        check_count(vectors.len().max(ids.len()), vectors.row_bytes())?;
        let vectors = Some(vectors.slice(0..vectors.len()).into_wire());
        let request = v1::UpsertRequest {
            index: self.name.clone(),
            ids: ids.to_vec(),
            vectors,
            attributes: Attributes::to_wire(attributes),
            write_id: unique_id(),
        };
        self.link.call(Kind::Write, request, |mut stub, request| async move { stub.upsert(request).await }).map(drop)
    }

    /// As [`Index::delete`](crate::Index::delete).
    pub fn delete(&self, ids: &[u64]) -> Result<u64> {
        self.remove(ids, None)
    }

    /// As [`Index::delete_matching`](crate::Index::delete_matching).
    pub fn delete_matching(&self, filter: &Filter) -> Result<u64> {
        self.remove(&[], Some(filter.to_string()))
    }

    fn remove(&self, ids: &[u64], filter: Option<String>) -> Result<u64> {
        let request = v1::DeleteRequest { index: self.name.clone(), ids: ids.to_vec(), filter, write_id: unique_id() };
        Ok(self.link.call(Kind::Write, request, |mut stub, request| async move { stub.delete(request).await })?.deleted)
    }

    /// As [`Index::get`](crate::Index::get). Many ids are asked for in parts.
    pub fn get(&self, ids: &[u64]) -> Result<Vectors<'static>> {
        Ok(self.look_up(ids, Parts { vectors: true, attributes: false })?.0)
    }

    /// As [`Index::attributes`](crate::Index::attributes). Many ids are asked for in parts.
    pub fn attributes(&self, ids: &[u64]) -> Result<Vec<Attributes>> {
        Ok(self.look_up(ids, Parts { vectors: false, attributes: true })?.1)
    }

    /// A vector and its attributes are of one version. The parts that were not asked for have no rows.
    pub(crate) fn look_up(&self, ids: &[u64], parts: Parts) -> Result<(Vectors<'static>, Vec<Attributes>)> {
        let row_bytes = if parts.vectors { self.row_bytes } else { 0 };
        check_ids(ids, row_bytes)?;
        let get = |ids: &[u64]| {
            let (with_attributes, without_vectors) = (parts.attributes, !parts.vectors);
            let request =
                v1::GetRequest { index: self.name.clone(), ids: ids.to_vec(), with_attributes, without_vectors };
            let answer =
                self.link.call(Kind::Read, request, |mut stub, request| async move { stub.get(request).await })?;
            Ok::<_, Error>((Vectors::from_wire(answer.vectors)?, Attributes::from_wire(&answer.attributes)?))
        };
        let most = if parts.attributes { PART_QUERIES } else { usize::MAX };
        let mut rest = ids.chunks(most.min(PART_BYTES / (8 + row_bytes)));
        let (first, mut attributes) = get(rest.next().unwrap_or_default())?;
        let (dtype, dim, mut bytes) = (first.dtype(), first.dim(), first.into_bytes());
        for ids in rest {
            let more = get(ids)?;
            bytes.extend(more.0.bytes());
            attributes.extend(more.1);
        }
        match Vectors::from_bytes(bytes, dtype, dim) {
            Ok(vectors) if !parts.vectors || vectors.len() == ids.len() => Ok((vectors, attributes)),
            _ => fail!(Code::Unavailable, "the index was replaced during the call"),
        }
    }

    /// As [`Index::set_attributes`](crate::Index::set_attributes).
    pub fn set_attributes(&self, ids: &[u64], attributes: &[Attributes]) -> Result<()> {
        amendments(ids, attributes)?;
        let (index, attributes) = (self.name.clone(), Attributes::to_wire(attributes));
        let request = v1::SetAttributesRequest { index, ids: ids.to_vec(), attributes, write_id: unique_id() };
        self.link
            .call(Kind::Write, request, |mut stub, request| async move { stub.set_attributes(request).await })
            .map(drop)
    }

    /// As [`Index::count`](crate::Index::count).
    pub fn count(&self, filter: &Filter) -> Result<u64> {
        let request = v1::CountRequest { index: self.name.clone(), filter: Some(filter.to_string()) };
        Ok(self.link.call(Kind::Read, request, |mut stub, request| async move { stub.count(request).await })?.count)
    }

    /// As [`Index::compact`](crate::Index::compact). It takes as long as it needs, whatever the timeout.
    pub fn compact(&self) -> Result<()> {
        let request = v1::CompactRequest { index: self.name.clone() };
        self.link.call(Kind::Long, request, |mut stub, request| async move { stub.compact(request).await }).map(drop)
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("server", &self.link.server).field("name", &self.name).finish_non_exhaustive()
    }
}
