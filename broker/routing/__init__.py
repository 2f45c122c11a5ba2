"""Who gets which message: subscriptions, queues, retained messages, and the router."""
