//! The requests and answers of Qdrant's API. Their serde forms are the JSON of the REST routes, and the gRPC layer
//! converts its messages to and from the same types.

mod filter;
mod id;
mod key;
mod point;
mod read;
mod shape;
mod update;

pub(super) use self::filter::{Bounds, Condition, Filter, GeoPoint, MinShould, Test};
pub(crate) use self::id::PointId;
pub(super) use self::key::{Key, Step};
pub(crate) use self::point::Point;
pub(super) use self::point::{FoundPoint, Group, NamedVectors, UNNAMED, Vector, WithPayload, WithVector};
pub(super) use self::read::{
    CountRequest, Direction, Example, FacetRequest, Lookup, LookupFrom, Mmr, OrderBy, Params, Query, QueryRequest,
    Recommend, RetrieveRequest, ScrollRequest, Strategy,
};
pub(super) use self::shape::{Never, NoShardKey, Shape};
pub(super) use self::update::{AliasAction, PayloadEdit, Selector, Update, UpdateMode};
