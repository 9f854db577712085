package courier

// HandedOver tells whether a leaver, as monitor, has made all that it held safe with the members.
func (c *Courier) HandedOver() bool { return c.handed }
