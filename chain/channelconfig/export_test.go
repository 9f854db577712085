package channelconfig

// ApplyUnguarded is what a front end that knows no hazards makes of an update.
var ApplyUnguarded = (*Config).apply
