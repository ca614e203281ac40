"""Who a link's wrong partners may be: candidates, neighbours and decoys."""
