//! What people can do, and who may do it. The API and the pages both call these functions.
//!
//! The comments on the fields of inputs and outputs are the descriptions in the OpenAPI document.

pub mod api_keys;
pub mod catalog;
pub mod cleanup;
pub mod grants;
pub mod invitations;
pub mod members;
pub mod paging;
pub mod revocation;
pub mod servers;
pub mod sessions;
pub mod sharing;
pub mod teams;
