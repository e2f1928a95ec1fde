//! The native class behind Python's `insitu.Index`, for both local and remote indexes. Every call into the engine
//! releases the GIL. Attributes, filters and query trees come in as JSON text.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use insitu::{Handle, IdType, Neighbors, QueryTree, Scan, SearchOptions};
use numpy::PyReadonlyArray1;
use pyo3::exceptions::{PyException, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyList};
use pythonize::pythonize;

use crate::arrays::{to_array, with_vectors};
use crate::errors::{to_exception, without_gil};
use crate::inputs::{Column, IdList, field_columns, parse_filter, parse_rows, parse_spec};
use crate::logging::forward_file_warnings;
use crate::outputs::{HitArrays, hit_arrays, hit_dict, list, record_dict};

/// The limit on queries x columns in each of the arrays that one search returns.
const MAX_CELLS: usize = 1 << 30;

/// An open index, or `None` once it is closed. A call in progress holds its own reference, so closing does not affect
/// it.
#[pyclass(frozen, module = "insitu._insitu")]
pub(crate) struct Index(RwLock<Option<Arc<Target>>>);

struct Target {
    /// The calls that local and remote indexes both offer.
    handle: Handle,
    /// The index itself if it is local, for the calls that need its folder.
    local: Option<insitu::Index>,
    /// The type of the ids, as last seen.
    id_type: Mutex<Option<IdType>>,
}

impl Target {
    /// The type of the ids in `found`. A result without hits does not show it, so the last one seen is used.
    fn id_type(&self, found: &Neighbors) -> IdType {
        let last_seen = || self.id_type.lock().unwrap_or_else(PoisonError::into_inner);
        let id_type = match (0..found.len()).find(|&query| !found.distances(query).is_empty()) {
            Some(query) if found.string_ids(query).is_empty() => Some(IdType::Int),
            Some(_) => Some(IdType::Str),
            None => *last_seen(),
        };
        // The search has succeeded, and stays so even if the index cannot be asked now.
        let id_type = id_type.or_else(|| Some(self.handle.info().ok()?.id_type));
        *last_seen() = id_type;
        id_type.unwrap_or_default()
    }

    fn local(&self) -> insitu::Result<&insitu::Index> {
        self.local
            .as_ref()
            .ok_or_else(|| insitu::Error::Invalid("this call needs the index's folder; open that instead".into()))
    }
}

/// Calls the builder method `set` on `options` if `value` is `Some`, and otherwise returns `options` unchanged.
pub(crate) fn set_if_some<O, V>(options: O, value: Option<V>, set: impl FnOnce(O, V) -> O) -> O {
    match value {
        Some(value) => set(options, value),
        None => options,
    }
}

/// Deserializes a dict whose keys are fields of `SearchOptions`.
fn search_options(options: &Bound<PyAny>) -> PyResult<SearchOptions> {
    let py = options.py();
    // A value of the wrong type keeps its TypeError. pythonize reports a wrong value as a plain Exception.
    pythonize::depythonize(options).map_err(PyErr::from).map_err(|error| {
        if error.get_type(py).is(py.get_type::<PyException>()) {
            PyValueError::new_err(error.value(py).to_string())
        } else {
            error
        }
    })
}

/// The arrays of hits, the coverage, and if asked for, the hits' attributes and the explanations.
type SearchResult<'py> = (HitArrays<'py>, f64, Option<Bound<'py, PyList>>, Option<Bound<'py, PyAny>>);

fn check_cells(queries: usize, columns: usize) -> PyResult<()> {
    if queries.saturating_mul(columns) > MAX_CELLS {
        let message =
            format!("{queries} queries with {columns} hits each are past the limit of 2^30 hits; search in parts");
        return Err(PyValueError::new_err(message));
    }
    Ok(())
}

impl Index {
    pub(crate) fn new(index: insitu::Index) -> Self {
        Self::of(index.handle().clone(), Some(index))
    }

    pub(crate) fn remote(client: &insitu::Client) -> Self {
        Self::of(client.handle().clone(), None)
    }

    fn of(handle: Handle, local: Option<insitu::Index>) -> Self {
        Self(RwLock::new(Some(Arc::new(Target { handle, local, id_type: Mutex::default() }))))
    }

    /// The open index. Raises `ValueError` if it has been closed.
    fn index(&self) -> PyResult<Arc<Target>> {
        self.0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
            .ok_or_else(|| PyValueError::new_err("the index is closed"))
    }
}

#[pymethods]
impl Index {
    /// `options` is a dict of fields of `SearchOptions`. With `trim`, the arrays are as wide as the longest result, not
    /// `k`. The coverage is the fraction of the index that could be searched.
    #[expect(clippy::too_many_arguments, reason = "a positional call is the cheapest from Python")]
    fn search<'py>(
        &self,
        queries: &Bound<'py, PyAny>,
        k: usize,
        trim: bool,
        recall: f64,
        options: &Bound<'py, PyDict>,
        filter: Option<&str>,
        with_attributes: bool,
    ) -> PyResult<SearchResult<'py>> {
        let (py, index) = (queries.py(), self.index()?);
        let filter = parse_filter(filter)?;
        let options = if options.is_empty() { SearchOptions::default() } else { search_options(options)? };
        let options =
            set_if_some(options.recall(recall), filter, SearchOptions::filter).with_attributes(with_attributes);
        let (id_type, found) = with_vectors(queries, |queries| {
            check_cells(queries.len(), if trim { 1 } else { k.min(1 << 14) })?;
            without_gil(py, || index.handle.search(&queries, k, options).map(|found| (index.id_type(&found), found)))
        })?;
        let columns =
            if trim { (0..found.len()).map(|query| found.distances(query).len()).max().unwrap_or(0) } else { k };
        check_cells(found.len(), columns)?;
        let attributes =
            with_attributes.then(|| list(py, 0..found.len(), |query| Ok(pythonize(py, found.attributes(query))?)));
        let explanations = Some(found.explanations()).filter(|all| !all.is_empty()).map(|all| pythonize(py, all));
        Ok((
            hit_arrays(py, &found, id_type, columns),
            found.coverage(),
            attributes.transpose()?,
            explanations.transpose()?,
        ))
    }

    /// Returns each tree's hits, and whether any answer is partial. A tree is JSON, and the vectors that it refers to.
    fn query<'py>(
        &self,
        py: Python<'py>,
        trees: Vec<(String, Vec<PyReadonlyArray1<'py, f32>>)>,
    ) -> PyResult<(Bound<'py, PyList>, bool)> {
        let (index, mut parsed) = (self.index()?, Vec::with_capacity(trees.len()));
        for (at, (text, vectors)) in trees.iter().enumerate() {
            let vectors: Vec<_> = vectors.iter().map(|vector| vector.as_array().to_vec()).collect();
            parsed.push(QueryTree::parse_with(text, &vectors).map_err(|error| match trees.len() {
                1 => to_exception(error),
                _ => PyValueError::new_err(format!("tree {at}: {error}")),
            })?);
        }
        let rankings = without_gil(py, || index.handle.query(parsed))?;
        let hits = list(py, &rankings, |ranking| list(py, &ranking.hits, |hit| hit_dict(py, hit)))?;
        Ok((hits, rankings.iter().any(|ranking| ranking.partial)))
    }

    /// Returns one page of records, and the cursor of the next. `options` is the JSON of a `Scan`'s other fields.
    fn scan<'py>(
        &self,
        py: Python<'py>,
        options: &str,
        filter: Option<&str>,
        ids: Option<IdList<'py>>,
        after: Option<String>,
        limit: usize,
    ) -> PyResult<(Bound<'py, PyList>, Option<String>)> {
        let index = self.index()?;
        let scan: Scan = serde_json::from_str(options)
            .map_err(|error| PyValueError::new_err(format!("the scan's arguments cannot be used: {error}")))?;
        let scan = set_if_some(scan.limit(limit), parse_filter(filter)?, Scan::filter);
        let scan = set_if_some(scan, ids.as_ref().map(IdList::ids).transpose()?, Scan::ids);
        let page = without_gil(py, || index.handle.scan(set_if_some(scan, after, Scan::after)))?;
        Ok((list(py, &page.records, |record| record_dict(py, record))?, page.next))
    }

    fn facets<'py>(
        &self,
        py: Python<'py>,
        attribute: &str,
        filter: Option<&str>,
        limit: usize,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (index, filter) = (self.index()?, parse_filter(filter)?);
        Ok(pythonize(py, &without_gil(py, || index.handle.facets(attribute, filter.as_ref(), limit))?)?)
    }

    fn upsert(
        &self,
        ids: IdList,
        vectors: &Bound<PyAny>,
        attributes: Vec<String>,
        fields: BTreeMap<String, Column>,
    ) -> PyResult<()> {
        let (py, index, ids, fields) = (vectors.py(), self.index()?, ids.ids()?, field_columns(&fields)?);
        with_vectors(vectors, |vectors| {
            without_gil(py, || index.handle.upsert_records(ids, &vectors, &parse_rows(&attributes)?, fields))
        })
    }

    fn set_attributes(&self, py: Python, ids: IdList, attributes: Vec<String>) -> PyResult<()> {
        let (index, ids) = (self.index()?, ids.ids()?);
        without_gil(py, || index.handle.set_attributes(ids, &parse_rows(&attributes)?))
    }

    fn update_attributes(&self, py: Python, ids: IdList, patches: Vec<String>) -> PyResult<()> {
        let (index, ids) = (self.index()?, ids.ids()?);
        without_gil(py, || index.handle.update_attributes(ids, &parse_rows(&patches)?))
    }

    fn add_field(&self, py: Python, name: &str, declaration: &str) -> PyResult<()> {
        let index = self.index()?;
        without_gil(py, || index.handle.add_field(name, parse_spec(name, declaration)?))
    }

    fn attributes<'py>(&self, py: Python<'py>, ids: IdList) -> PyResult<Bound<'py, PyAny>> {
        let (index, ids) = (self.index()?, ids.ids()?);
        Ok(pythonize(py, &without_gil(py, || index.handle.attributes(ids))?)?)
    }

    fn count(&self, py: Python, filter: Option<&str>) -> PyResult<u64> {
        let index = self.index()?;
        without_gil(py, || index.handle.count(filter.map(str::parse).transpose()?.as_ref()))
    }

    fn delete_matching(&self, py: Python, filter: &str) -> PyResult<u64> {
        let index = self.index()?;
        without_gil(py, || index.handle.delete_matching(&filter.parse()?))
    }

    fn delete(&self, py: Python, ids: IdList) -> PyResult<u64> {
        let (index, ids) = (self.index()?, ids.ids()?);
        without_gil(py, || index.handle.delete(ids))
    }

    fn get<'py>(&self, py: Python<'py>, ids: IdList) -> PyResult<Bound<'py, PyAny>> {
        let (index, ids) = (self.index()?, ids.ids()?);
        to_array(py, &without_gil(py, || index.handle.get(ids))?)
    }

    fn compact(&self, py: Python) -> PyResult<()> {
        let index = self.index()?;
        without_gil(py, || index.handle.compact())
    }

    fn export(&self, py: Python, file: PathBuf) -> PyResult<Option<PathBuf>> {
        let index = self.index()?;
        forward_file_warnings();
        without_gil(py, || index.local.as_ref().map_or_else(|| index.handle.export(&file), |local| local.export(&file)))
    }

    fn backup(&self, py: Python, folder: PathBuf) -> PyResult<()> {
        let index = self.index()?;
        without_gil(py, || index.local()?.backup(folder))
    }

    fn tune(&self, queries: &Bound<PyAny>) -> PyResult<()> {
        let index = self.index()?;
        with_vectors(queries, |vectors| without_gil(queries.py(), || index.local()?.tune(&vectors)))
    }

    fn verify(&self, py: Python) -> PyResult<()> {
        let index = self.index()?;
        without_gil(py, || index.local()?.verify())
    }

    /// The index's `Info`, as JSON.
    fn info(&self, py: Python) -> PyResult<String> {
        let index = self.index()?;
        Ok(serde_json::to_string(&without_gil(py, || index.handle.info())?).expect("plain data always encodes"))
    }

    /// Closes the index. With `wait`, it waits for a local index's pending compaction, and is closed even if that
    /// fails.
    fn close(&self, py: Python, wait: bool) -> PyResult<()> {
        let index = self.0.write().unwrap_or_else(PoisonError::into_inner).take();
        without_gil(py, || {
            index.filter(|_| wait).map_or(Ok(()), |index| index.local.as_ref().map_or(Ok(()), insitu::Index::settle))
        })
    }
}
