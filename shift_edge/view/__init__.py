"""The viewer: a page that shows a saved map, or follows the service. It only reads, and needs the extra `view`."""
