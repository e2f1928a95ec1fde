//! The report of `insitu cluster status` and of `GET /v1/cluster`, read from etcd alone. The field names are the keys of
//! its JSON.
//!
//! An index is served from a generation (a snapshot) that is divided into slices, each with replicas on some shard
//! nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use crate::cluster::metadata::etcd::{Alarm, Etcd};
use crate::cluster::metadata::records::{Layout, Node, Role, State};
use crate::cluster::metadata::view::View;
use crate::cluster::options::EtcdOptions;
use crate::error::Result;

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
#[schema(as = ClusterHealth)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Healthy,
    /// Every list can be searched, but a slice has too few replicas, no compactor is elected, or etcd has raised an
    /// alarm.
    Degraded,
    /// Some lists have no live replica, or nodes wait for `cluster recover`.
    Unavailable,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Status {
    pub(crate) health: Health,
    /// The name of the node that is elected as the compactor.
    pub(crate) compactor: Option<String>,
    /// etcd's alarms. It refuses writes while one is raised.
    #[schema(value_type = Vec<String>)]
    pub(crate) alarms: Vec<Alarm>,
    pub(crate) nodes: Vec<NodeStatus>,
    pub(crate) indexes: Vec<IndexStatus>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct NodeStatus {
    pub(crate) name: String,
    /// `shard`, `coordinator` or `compactor`.
    #[schema(value_type = String)]
    pub(crate) role: Role,
    pub(crate) draining: bool,
    /// The error that the node currently reports.
    pub(crate) trouble: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct IndexStatus {
    pub(crate) name: String,
    pub(crate) health: Health,
    pub(crate) replicas: usize,
    pub(crate) generation: u64,
    /// The number of writes since the index was made.
    pub(crate) sequence: u64,
    /// How many of the writes are not yet merged into the generation.
    pub(crate) unfolded: u64,
    /// Whether a new generation or assignment of slices is waiting to take over.
    pub(crate) moving: bool,
    pub(crate) slices: Vec<SliceStatus>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct SliceStatus {
    /// The half-open range of the slice's segments.
    pub(crate) segments: [u32; 2],
    /// The slice's rows in the generation, without later writes.
    pub(crate) rows: u64,
    /// For each assigned node, how many writes its last report is behind the log, or null if it cannot serve the
    /// slice.
    pub(crate) lag: BTreeMap<String, Option<u64>>,
}

impl Status {
    pub(crate) async fn read(options: &EtcdOptions) -> Result<Self> {
        let etcd = Arc::new(Etcd::connect(options)?);
        Self::of(&etcd, &View::new(etcd.clone())).await
    }

    /// Brings `view` up to date, and reports what it shows.
    pub(crate) async fn of(etcd: &Etcd, view: &View) -> Result<Self> {
        view.refresh().await?;
        let alarms = etcd.alarms().await.inspect_err(|error| tracing::warn!("etcd's alarms are unknown: {error}"));
        let alarms = alarms.unwrap_or_default();
        let (nodes, compactor) = (view.nodes(), view.leader().map(|leader| leader.node));
        let indexes: Vec<_> =
            view.indexes().into_iter().map(|(name, state)| IndexStatus::of(name, &state, &nodes)).collect();
        let health = (indexes.iter().map(|index| index.health))
            .chain((compactor.is_none() || !alarms.is_empty()).then_some(Health::Degraded))
            .chain(nodes.values().any(|node| node.awaits_recovery).then_some(Health::Unavailable))
            .max();
        let node = |(name, node): (String, Arc<Node>)| NodeStatus {
            name,
            role: node.role,
            draining: node.draining,
            trouble: node.last_error.clone(),
        };
        Ok(Self {
            health: health.unwrap_or(Health::Healthy),
            compactor,
            alarms,
            nodes: nodes.into_iter().map(node).collect(),
            indexes,
        })
    }
}

impl IndexStatus {
    fn of(name: String, state: &State, nodes: &BTreeMap<String, Arc<Node>>) -> Self {
        let (Layout { generation, slices, .. }, sequence) = (&state.current, state.head.sequence);
        let slices: Vec<_> = (slices.iter())
            .map(|slice| {
                let slice_name = state.slice_name(&state.current, slice);
                let lag = |node: &String| Some(sequence.saturating_sub(*nodes.get(node)?.slices.get(&slice_name)?));
                let lag = slice.nodes.iter().map(|node| (node.clone(), lag(node))).collect();
                SliceStatus { segments: [slice.segments.start, slice.segments.end], rows: slice.rows, lag }
            })
            .collect();
        let health = match slices.iter().map(|slice| slice.lag.values().flatten().count()).min().unwrap_or(0) {
            0 => Health::Unavailable,
            fewest if fewest < state.replicas => Health::Degraded,
            _ => Health::Healthy,
        };
        let (moving, unfolded) =
            (state.next.is_some() || state.latest != *generation, sequence - generation.merged.sequence);
        Self {
            name,
            health,
            replicas: state.replicas,
            generation: generation.number,
            sequence,
            unfolded,
            moving,
            slices,
        }
    }
}
