//! The JSON forms of the messages that hold a collection's settings. Settings are kept as that JSON, so those that were
//! given over one protocol are reported over both.

use qdrant_client::qdrant as pb;
use serde::Deserialize;
use serde_json::{Value as Json, json};

use super::json_form::{EnumField, JsonForm, json_objects};
use super::values::{payload, payload_message};
use crate::attributes::Attributes;

const MEMORY: [&str; 4] = ["", "cold", "cached", "pinned"];
const DATATYPE: [&str; 7] = ["", "float32", "uint8", "float16", "turbo4", "turbo8", "turbo16"];
const DISTANCE: [&str; 5] = ["", "Cosine", "Euclid", "Dot", "Manhattan"];
const MODIFIER: [&str; 2] = ["none", "idf"];
const SHARDING: [&str; 2] = ["auto", "custom"];
const QUERY_ENCODING: [&str; 4] = ["default", "binary", "scalar4bits", "scalar8bits"];
pub(super) const PAYLOAD_TYPE: [&str; 9] =
    ["", "keyword", "integer", "float", "geo", "text", "bool", "datetime", "uuid"];

json_objects! {
    CreateCollection {
        vectors_config as "vectors", sparse_vectors_config as "sparse_vectors", hnsw_config, wal_config,
        optimizers_config, quantization_config, strict_mode_config, shard_number, replication_factor,
        write_consistency_factor, on_disk_payload, payload, id_tracker, metadata; sharding_method: SHARDING
    }
    UpdateCollection {
        vectors_config as "vectors", sparse_vectors_config as "sparse_vectors", params, hnsw_config, optimizers_config,
        quantization_config, strict_mode_config, metadata
    }
    CollectionInfo {
        segments_count, config, payload_schema, points_count, indexed_vectors_count, update_queue; status: ["", "green"]
    }
    UpdateQueueInfo { length }
    CollectionConfig { params, hnsw_config, optimizer_config, wal_config, quantization_config, strict_mode_config, metadata }
    CollectionParams {
        vectors_config as "vectors", sparse_vectors_config as "sparse_vectors", shard_number, replication_factor,
        write_consistency_factor, read_fan_out_factor, read_fan_out_delay_ms, on_disk_payload, payload, id_tracker;
        sharding_method: SHARDING
    }
    CollectionParamsDiff {
        replication_factor, write_consistency_factor, read_fan_out_factor, read_fan_out_delay_ms, on_disk_payload,
        payload, id_tracker
    }
    PayloadStorageParams { ; memory: MEMORY }
    IdTrackerParams { ; memory: MEMORY }
    VectorParams {
        size, hnsw_config, quantization_config, on_disk, multivector_config;
        distance: DISTANCE, datatype: DATATYPE, memory: MEMORY
    }
    VectorParamsDiff { hnsw_config, quantization_config, on_disk; memory: MEMORY }
    MultiVectorConfig { ; comparator: ["max_sim"] }
    SparseVectorParams { index; modifier: MODIFIER }
    SparseIndexConfig { full_scan_threshold, on_disk; datatype: DATATYPE, memory: MEMORY }
    DenseVectorCreationConfig { size, multivector_config; distance: DISTANCE, datatype: DATATYPE }
    SparseVectorCreationConfig { ; modifier: MODIFIER }
    HnswConfigDiff {
        m, ef_construct, full_scan_threshold, max_indexing_threads, on_disk, payload_m, inline_storage; memory: MEMORY
    }
    WalConfigDiff { wal_capacity_mb, wal_segments_ahead, wal_retain_closed }
    OptimizersConfigDiff {
        deleted_threshold, vacuum_min_vector_number, default_segment_number, max_segment_size, memmap_threshold,
        indexing_threshold, flush_interval_sec, max_optimization_threads, prevent_unoptimized
    }
    ScalarQuantization { quantile, always_ram; r#type as "type": ["", "int8"], memory: MEMORY }
    ProductQuantization { always_ram; compression: ["x4", "x8", "x16", "x32", "x64"], memory: MEMORY }
    BinaryQuantization { always_ram, query_encoding; encoding: ["one_bit", "two_bits", "one_and_half_bits"], memory: MEMORY }
    TurboQuantization { always_ram; bits: ["bits1", "bits1_5", "bits2", "bits4", "bits8"], memory: MEMORY }
    StrictModeConfig {
        enabled, max_query_limit, max_timeout, unindexed_filtering_retrieve, unindexed_filtering_update,
        search_max_hnsw_ef, search_allow_exact, search_max_oversampling, upsert_max_batchsize, search_max_batchsize,
        max_collection_vector_size_bytes, read_rate_limit, write_rate_limit, max_collection_payload_size_bytes,
        filter_max_conditions, condition_max_size, max_points_count, max_payload_index_count, max_resident_memory_percent
    }
    PayloadSchemaInfo { params, points; data_type: PAYLOAD_TYPE }
    KeywordIndexParams { is_tenant, on_disk, enable_hnsw, nested; memory: MEMORY }
    IntegerIndexParams { lookup, range, is_principal, on_disk, enable_hnsw, nested; memory: MEMORY }
    FloatIndexParams { is_principal, on_disk, enable_hnsw, nested; memory: MEMORY }
    GeoIndexParams { on_disk, enable_hnsw, nested; memory: MEMORY }
    BoolIndexParams { on_disk, enable_hnsw, nested; memory: MEMORY }
    DatetimeIndexParams { is_principal, on_disk, enable_hnsw, nested; memory: MEMORY }
    UuidIndexParams { is_tenant, on_disk, enable_hnsw, nested; memory: MEMORY }
    TextIndexParams {
        lowercase, min_token_len, max_token_len, stopwords, phrase_matching, stemmer, ascii_folding, on_disk, enable_hnsw,
        nested; tokenizer: ["", "prefix", "whitespace", "word", "multilingual", "code"], memory: MEMORY
    }
}

/// Implements [`JsonForm`] for one type, from the bodies of its two functions.
macro_rules! json_form {
    ($type:ty, |$message:ident| $into:expr, |$json:ident| $from:expr) => {
        impl JsonForm for $type {
            fn into_json(self) -> Json {
                let $message = self;
                $into
            }

            fn from_json($json: &Json) -> Self {
                $from
            }
        }
    };
}

json_form!(pb::Value, |value| payload([(String::new(), value)].into()).to_json()[""].take(), |json| {
    let wrapped = Attributes::deserialize(json!({"": json})).unwrap_or_default();
    payload_message(&wrapped).remove("").unwrap_or_default()
});

json_form!(pb::SparseVectorConfig, |config| config.map.into_json(), |json| Self { map: JsonForm::from_json(json) });

json_form!(
    pb::VectorsConfig,
    |message| match message.config {
        Some(pb::vectors_config::Config::Params(unnamed)) => unnamed.into_json(),
        Some(pb::vectors_config::Config::ParamsMap(named)) => named.map.into_json(),
        None => Json::Null,
    },
    |json| Self {
        config: Some(match json["size"].is_number() {
            true => pb::vectors_config::Config::Params(JsonForm::from_json(json)),
            false => pb::vectors_config::Config::ParamsMap(pb::VectorParamsMap { map: JsonForm::from_json(json) }),
        })
    }
);

json_form!(
    pb::VectorsConfigDiff,
    |message| match message.config {
        Some(pb::vectors_config_diff::Config::Params(unnamed)) => json!({"": unnamed.into_json()}),
        Some(pb::vectors_config_diff::Config::ParamsMap(named)) => named.map.into_json(),
        None => Json::Null,
    },
    |json| Self {
        config: Some(pb::vectors_config_diff::Config::ParamsMap(pb::VectorParamsDiffMap {
            map: JsonForm::from_json(json)
        }))
    }
);

json_form!(
    pb::MaxOptimizationThreads,
    |message| match message.variant {
        Some(pb::max_optimization_threads::Variant::Value(threads)) => threads.into(),
        _ => "auto".into(),
    },
    |json| {
        use pb::max_optimization_threads::Variant;
        Self { variant: Some(json.as_u64().map_or(Variant::Setting(0), Variant::Value)) }
    }
);

json_form!(
    pb::BinaryQuantizationQueryEncoding,
    |message| message
        .variant
        .map(|pb::binary_quantization_query_encoding::Variant::Setting(number)| number)
        .name(&QUERY_ENCODING),
    |json| Self {
        variant: Option::named(json, &QUERY_ENCODING).map(pb::binary_quantization_query_encoding::Variant::Setting)
    }
);

json_form!(pb::StopwordsSet, |set| json!({"languages": set.languages, "custom": set.custom}), |json| Self {
    languages: json
        .as_str()
        .map_or_else(|| JsonForm::from_json(&json["languages"]), |language| vec![language.to_owned()]),
    custom: JsonForm::from_json(&json["custom"]),
});

json_form!(
    pb::StemmingAlgorithm,
    |message| match message.stemming_params {
        Some(pb::stemming_algorithm::StemmingParams::Snowball(params)) =>
            json!({"type": "snowball", "language": params.language}),
        _ => json!({"type": "none"}),
    },
    |json| {
        use pb::stemming_algorithm::StemmingParams;
        let snowball = |language: &str| StemmingParams::Snowball(pb::SnowballParams { language: language.to_owned() });
        let params = json["language"].as_str().map_or(StemmingParams::Disabled(pb::DisabledStemmer {}), snowball);
        Self { stemming_params: Some(params) }
    }
);

/// The kind of quantization is the only key of its JSON object. `$other` is the JSON of a variant that is not listed.
macro_rules! quantization {
    ($message:ident, $module:ident, $other:expr) => {
        quantization!($message, $module, $other, Scalar "scalar", Product "product", Binary "binary", Turboquant "turbo");
    };
    ($message:ident, $module:ident, $other:expr, $($variant:ident $key:literal),+) => {
        json_form!(
            pb::$message,
            |message| match message.quantization {
                $(Some(pb::$module::Quantization::$variant(params)) => json!({$key: params.into_json()}),)+
                _ => $other,
            },
            |json| Self {
                quantization: None$(.or(Option::from_json(&json[$key]).map(pb::$module::Quantization::$variant)))+
            }
        );
    };
}
quantization!(QuantizationConfig, quantization_config, Json::Null);
quantization!(QuantizationConfigDiff, quantization_config_diff, "Disabled".into());

/// The type of a payload index is under `type`, beside its options.
macro_rules! index_params {
    ($($variant:ident $name:literal),+) => {
        json_form!(
            pb::PayloadIndexParams,
            |message| {
                let (name, mut json) = match message.index_params {
                    $(Some(pb::payload_index_params::IndexParams::$variant(params)) => ($name, params.into_json()),)+
                    None => return Json::Null,
                };
                json["type"] = name.into();
                json
            },
            |json| Self {
                index_params: match json["type"].as_str() {
                    $(Some($name) => Some(pb::payload_index_params::IndexParams::$variant(JsonForm::from_json(json))),)+
                    _ => None,
                }
            }
        );
    };
}
index_params!(
    KeywordIndexParams "keyword", IntegerIndexParams "integer", FloatIndexParams "float", GeoIndexParams "geo",
    TextIndexParams "text", BoolIndexParams "bool", DatetimeIndexParams "datetime", UuidIndexParams "uuid"
);
