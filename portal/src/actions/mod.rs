//! What people can do, and who may do it. The API and the pages both call these functions.
//!
//! The comments on the fields of inputs and outputs are the descriptions in the OpenAPI document.

pub mod api_keys;
mod approval;
pub mod catalog;
pub mod cleanup;
mod denies;
pub mod grants;
mod held;
pub mod invitations;
mod marks;
pub mod members;
pub mod paging;
pub mod revocation;
pub mod servers;
pub mod session_list;
mod session_name;
pub mod sessions;
pub mod sharing;
mod spent_invitations;
pub mod teams;
