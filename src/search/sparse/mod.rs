//! Exact search of a text or sparse field, over its posting lists.

mod best_rows;
mod max_score;
mod scorer;
#[cfg(test)]
mod tests;
mod window;

pub(crate) use self::max_score::top_k;
pub(crate) use self::scorer::score_rows;
