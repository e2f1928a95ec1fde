//! A collection's configuration and its payload indexes, as the JSON of the REST routes.
//!
//! The vectors' sizes, distances and types become the index's schema. All other settings have no effect here. They are
//! kept in the index's metadata, so that they can be reported back.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Map, Value as Json, json};

use super::collection::{Collection, PLACEHOLDER_KEY, PLACEHOLDER_SPACE, RESERVED_PREFIX, field_name};
use crate::error::{Result, quoted};
use crate::record::{Alteration, FieldSpec, IdType, RecordSchema};
use crate::server::qdrant::errors::{out_of_range, unsupported, wrong_input};
use crate::server::qdrant::model::{Key, UNNAMED};
use crate::vectors::{Dtype, MAX_DIM, Metric};

/// The key of the configuration in an index's metadata.
const CONFIG_KEY: &str = "qdrant.config";
/// Starts the key of each payload index there.
const PAYLOAD_INDEX_PREFIX: &str = "qdrant.index.";
const DISTANCES: [(&str, Metric); 3] = [("Cosine", Metric::Cosine), ("Euclid", Metric::L2), ("Dot", Metric::Ip)];
const PAYLOAD_TYPES: [&str; 8] = ["keyword", "integer", "float", "geo", "text", "bool", "datetime", "uuid"];
/// The keys of a request that belong under the configuration's `params`.
const PARAMS: [&str; 9] = [
    "vectors",
    "sparse_vectors",
    "shard_number",
    "sharding_method",
    "replication_factor",
    "write_consistency_factor",
    "on_disk_payload",
    "payload",
    "id_tracker",
];
/// The other keys of a request, which are sections of the configuration.
const SECTIONS: [&str; 6] =
    ["params", "hnsw_config", "optimizer_config", "wal_config", "strict_mode_config", "metadata"];

/// The settings that clients require in an answer, at Qdrant's defaults.
fn defaults() -> Json {
    json!({
        "params": {
            "vectors": {}, "shard_number": 1, "replication_factor": 1, "write_consistency_factor": 1,
            "on_disk_payload": true,
        },
        "hnsw_config": {
            "m": 16, "ef_construct": 100, "full_scan_threshold": 10_000, "max_indexing_threads": 0, "on_disk": false,
        },
        "optimizer_config": {
            "deleted_threshold": 0.2, "vacuum_min_vector_number": 1000, "default_segment_number": 0,
            "indexing_threshold": 10_000, "flush_interval_sec": 5,
        },
        "wal_config": {"wal_capacity_mb": 32, "wal_segments_ahead": 0, "wal_retain_closed": 1},
        "quantization_config": null,
    })
}

/// Sets each value in `changes` that is not null. A value must keep its type, so that clients can read it back.
fn merge(setting: &mut Json, name: &str, changes: &Json) -> Result<()> {
    match (&mut *setting, changes) {
        (_, Json::Null) => {}
        (_, disabled) if name == "quantization_config" && disabled == "Disabled" => *setting = Json::Null,
        (Json::Object(members), Json::Object(changes)) if name == "metadata" => {
            members.extend(changes.clone());
            members.retain(|_, value| !value.is_null());
        }
        (Json::Object(members), Json::Object(changes)) if name != "quantization_config" => {
            for (name, change) in changes.iter().filter(|(_, change)| !change.is_null()) {
                merge(members.entry(name).or_insert(Json::Null), name, change)?;
            }
        }
        (old, Json::Object(_)) if old.is_null() || name == "quantization_config" => {
            *setting = json!({});
            merge(setting, if name == "metadata" { name } else { "" }, changes)?;
        }
        (old, new) if old.is_null() || name == "max_optimization_threads" => *setting = new.clone(),
        (old, new)
            if std::mem::discriminant(old) == std::mem::discriminant(new)
                && (new.is_u64() || !old.is_u64() || name == "deleted_threshold") =>
        {
            *setting = new.clone();
        }
        _ => return Err(out_of_range(format_args!("the setting {} has a value of the wrong type", quoted(name)))),
    }
    Ok(())
}

/// Applies a request to create or update a collection to `config`, in which `vectors` is always a map by name.
fn apply(config: &mut Json, mut request: Map<String, Json>) -> Result<()> {
    if let Some(optimizer) = request.remove("optimizers_config") {
        request.insert("optimizer_config".into(), optimizer);
    }
    if request.get("init_from").is_some_and(|source| !source.is_null()) {
        return Err(unsupported("init_from"));
    }
    let mut params = request.remove("params").filter(Json::is_object).unwrap_or(json!({}));
    for (name, value) in PARAMS.iter().filter_map(|name| request.remove_entry(*name)) {
        params[name] = value;
    }
    if params["vectors"].get("size").is_some_and(|size| !size.is_object()) {
        params["vectors"] = json!({UNNAMED: params["vectors"].take()});
    }
    request.insert("params".into(), params);
    for section in SECTIONS.into_iter().chain(["quantization_config"]) {
        match request.get(section) {
            None | Some(Json::Null) => {}
            Some(changes) if changes.is_object() || (section == "quantization_config" && changes == "Disabled") => {
                merge(&mut config[section], section, changes)?
            }
            Some(_) => return Err(wrong_input(format_args!("{section} must be an object"))),
        }
    }
    let params = &config["params"];
    match ["shard_number", "replication_factor", "write_consistency_factor"].iter().find(|name| params[name] == 0) {
        Some(name) => Err(out_of_range(format_args!("{name} is 0; it must be 1 or larger"))),
        None if params["sharding_method"] == "custom" => Err(unsupported("custom sharding")),
        None => Ok(()),
    }
}

fn check_vector_name(name: &str) -> Result<()> {
    if name.starts_with(RESERVED_PREFIX) {
        return Err(wrong_input(format_args!("a vector's name cannot start with {RESERVED_PREFIX}")));
    }
    Ok(())
}

pub(crate) fn dense_spec(name: &str, params: &Json) -> Result<FieldSpec> {
    check_vector_name(name)?;
    if !params["multivector_config"].is_null() {
        return Err(unsupported("multivectors"));
    }
    let metric = match DISTANCES.iter().find(|(distance, _)| params["distance"] == *distance) {
        Some(&(_, metric)) => metric,
        None if params["distance"] == "Manhattan" => return Err(unsupported("the Manhattan distance")),
        None => return Err(wrong_input("a vector's distance must be Cosine, Euclid or Dot")),
    };
    let Some(dim) = params["size"].as_u64().filter(|size| (1..=MAX_DIM as u64).contains(size)) else {
        return Err(out_of_range(format_args!("a vector's size must be from 1 to {MAX_DIM}")));
    };
    let dtype = match params["datatype"].as_str() {
        Some("uint8") => Dtype::U8,
        Some("float16") => Dtype::F16,
        None | Some("float32" | "turbo4" | "turbo8" | "turbo16") => Dtype::F32,
        Some(other) => return Err(wrong_input(format_args!("{} is not a datatype", quoted(other)))),
    };
    Ok(FieldSpec::Dense { dim: dim as usize, metric, dtype })
}

pub(crate) fn sparse_spec(name: &str, params: &Json) -> Result<FieldSpec> {
    check_vector_name(name)?;
    match params.as_object().map(|_| &params["modifier"]) {
        Some(modifier) if modifier.is_null() || modifier == "none" || modifier == "idf" => {
            Ok(FieldSpec::Sparse { idf: modifier == "idf" })
        }
        _ => Err(wrong_input("a sparse vector's settings are an object, in which the modifier is none or idf")),
    }
}

/// The name and declaration of each vector in `config`.
fn declared_vectors(config: &Json) -> Result<BTreeMap<String, FieldSpec>> {
    let mut specs = BTreeMap::new();
    for (kind, spec) in [("vectors", dense_spec as fn(&str, &Json) -> _), ("sparse_vectors", sparse_spec)] {
        let declared = &config["params"][kind];
        if !declared.is_null() && !declared.is_object() {
            return Err(wrong_input(format_args!("{kind} must be an object")));
        }
        for (name, params) in declared.as_object().into_iter().flatten() {
            if specs.insert(name.clone(), spec(name, params)?).is_some() {
                return Err(wrong_input(format_args!("a dense and a sparse vector are both named {}", quoted(name))));
            }
        }
    }
    Ok(specs)
}

pub(crate) fn payload_index_key(key: &Key) -> String {
    format!("{PAYLOAD_INDEX_PREFIX}{}", &key.path()[2..])
}

/// What is kept of a payload index. `schema` is the name of a type, or an object with the `type` and its options.
pub(crate) fn payload_index(schema: &Json) -> Result<String> {
    let data_type = schema.get("type").unwrap_or(schema);
    if !PAYLOAD_TYPES.iter().any(|known| data_type == known) {
        return Err(wrong_input(format_args!("field_schema must be one of {}", PAYLOAD_TYPES.join(", "))));
    }
    let mut index = json!({});
    merge(&mut index, "", &json!({"data_type": data_type, "params": schema.as_object()}))?;
    Ok(index.to_string())
}

impl Collection {
    /// The collection that `request` asks to create.
    pub(crate) fn declare(name: &str, request: Map<String, Json>) -> Result<Self> {
        let mut config = defaults();
        apply(&mut config, request)?;
        let mut vectors = declared_vectors(&config)?;
        let mut metadata = BTreeMap::from([(CONFIG_KEY.to_owned(), config.to_string())]);
        let main = vectors.get(UNNAMED).and_then(|spec| spec.space());
        match main {
            Some(_) => drop(vectors.remove(UNNAMED)),
            None => drop(metadata.insert(PLACEHOLDER_KEY.to_owned(), "true".to_owned())),
        }
        let fields = vectors.into_iter().map(|(name, spec)| (field_name(&name).to_owned(), spec)).collect();
        let schema = Arc::new(RecordSchema { id_type: IdType::Str, fields, metadata, ..RecordSchema::default() });
        Ok(Self { name: name.to_owned(), space: main.unwrap_or(PLACEHOLDER_SPACE), schema })
    }

    /// A new collection like the one that has this configuration and these payload indexes, but without shard keys.
    #[cfg(feature = "cli")]
    pub(crate) fn copy_of(name: &str, mut config: Map<String, Json>, indexes: &Map<String, Json>) -> Result<Self> {
        config.get_mut("params").and_then(Json::as_object_mut).map(|params| params.remove("sharding_method"));
        let mut copy = Self::declare(name, config)?;
        for (key, index) in indexes {
            let schema = index.get("params").filter(|params| params.is_object()).unwrap_or(&index["data_type"]);
            Arc::make_mut(&mut copy.schema).metadata.insert(payload_index_key(&key.parse()?), payload_index(schema)?);
        }
        Ok(copy)
    }

    /// The kept settings, with each vector as the index's schema declares it.
    fn full_config(&self) -> Json {
        // Other clients can write anything to the metadata, so it is checked as a request is.
        let kept = self.schema.metadata.get(CONFIG_KEY).and_then(|text| serde_json::from_str(text).ok());
        let mut config = defaults();
        if apply(&mut config, kept.unwrap_or_default()).and_then(|()| declared_vectors(&config)).is_err() {
            config = defaults();
        }
        for (name, spec) in self.vectors() {
            if let FieldSpec::Dense { dim, metric, dtype } = spec {
                let params = &mut config["params"]["vectors"][name];
                params["size"] = dim.into();
                params["distance"] = DISTANCES.iter().find(|known| known.1 == metric).map(|known| known.0).into();
                match dtype {
                    Dtype::U8 => params["datatype"] = "uint8".into(),
                    Dtype::F16 => params["datatype"] = "float16".into(),
                    Dtype::I8 | Dtype::F32 => {}
                }
            } else {
                let params = &mut config["params"]["sparse_vectors"][name];
                if spec == (FieldSpec::Sparse { idf: true }) {
                    params["modifier"] = "idf".into();
                } else if params.is_null() {
                    *params = json!({});
                }
            }
        }
        config
    }

    /// The configuration as it is reported, in which the unnamed vector alone is not in a map.
    pub(crate) fn config(&self) -> Json {
        let mut config = self.full_config();
        let vectors = &mut config["params"]["vectors"];
        if vectors.as_object().is_some_and(|named| named.len() == 1 && named.contains_key(UNNAMED)) {
            *vectors = vectors[UNNAMED].take();
        }
        config
    }

    /// The changes of the index's schema that a request to update the collection makes.
    pub(crate) fn alterations(&self, request: Map<String, Json>) -> Result<Vec<Alteration>> {
        for kind in ["vectors", "sparse_vectors"] {
            let mut names = request.get(kind).and_then(Json::as_object).into_iter().flat_map(Map::keys);
            names.try_for_each(|name| self.vector(name).map(drop))?;
        }
        let (old, mut alterations) = (self.full_config(), Vec::new());
        let mut config = old.clone();
        apply(&mut config, request)?;
        for (name, spec) in declared_vectors(&config)? {
            match (self.vector(&name)?, spec) {
                (FieldSpec::Sparse { idf: was }, FieldSpec::Sparse { idf }) if idf != was => {
                    alterations.push(Alteration::SetIdf { name: field_name(&name).to_owned(), idf });
                }
                (FieldSpec::Dense { .. }, _) if dense_spec(&name, &old["params"]["vectors"][&name])? != spec => {
                    return Err(wrong_input("a vector's size, distance and datatype cannot be changed"));
                }
                _ => {}
            }
        }
        if config != old {
            alterations.push(Alteration::SetMetadata { key: CONFIG_KEY.to_owned(), value: Some(config.to_string()) });
        }
        Ok(alterations)
    }

    pub(super) fn payload_index(&self, key: &Key) -> Option<Json> {
        serde_json::from_str(self.schema.metadata.get(&payload_index_key(key))?).ok()
    }

    /// Each payload index, by the text of its key.
    pub(crate) fn payload_indexes(&self) -> impl Iterator<Item = (&str, Json)> {
        (self.schema.metadata.iter()).filter_map(|(key, index)| {
            Some((key.strip_prefix(PAYLOAD_INDEX_PREFIX)?, serde_json::from_str(index).ok().filter(Json::is_object)?))
        })
    }
}
