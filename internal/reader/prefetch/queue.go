package prefetch

import "sync"

// queue makes requests in the order in which they were added, some at a time. Servers answer in
// that order too, so a package can be verified while those that it depends on are on their way.
type queue struct {
	running *sync.WaitGroup

	mu      sync.Mutex
	waiting []func()
	// free is how many more requests may be in flight.
	free int
}

func (q *queue) add(request func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.waiting = append(q.waiting, request); q.free > 0 {
		q.free--
		q.running.Go(q.work)
	}
}

func (q *queue) work() {
	for request := q.next(); request != nil; request = q.next() {
		request()
	}
}

func (q *queue) next() (request func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == 0 {
		q.free++
		return nil
	}
	request, q.waiting = q.waiting[0], q.waiting[1:]
	return request
}
