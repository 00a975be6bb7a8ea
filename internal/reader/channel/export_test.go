package channel

// Supplier is the seam, for tests that stand on its other side.
type Supplier = supplier

func (v *View) WrapSupplier(wrap func(Supplier) Supplier) { v.supplier = wrap(v.supplier) }
