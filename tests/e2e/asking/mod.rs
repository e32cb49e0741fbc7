//! Conditions, boosts, groups, counts, cursors and distances.

mod boosts;
mod chinook;
mod counts;
mod cursors;
mod drawn_conditions;
mod includes;
mod parameters;
mod places;
mod recipes;
