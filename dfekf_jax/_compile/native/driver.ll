; The one handler through which XLA calls every kernel. It speaks version 0.3 of the C interface
; in xla/ffi/api/c_api.h, whose structures these are. driver.py fills @table and writes the plans.

%Items = type {i64, ptr, i64, ptr, ptr}                  ; arguments or results: count at 2, buffers at 4
%Attributes = type {i64, ptr, i64, ptr, ptr, ptr}        ; values at 5
%Frame = type {i64, ptr, ptr, ptr, i32, %Items, %Items, %Attributes}  ; extension, API, context, stage
%Buffer = type {i64, ptr, i32, ptr}                      ; data at 3
%Array = type {i32, i64, ptr}                            ; data at 2
%Extension = type {i64, i32, ptr, ptr}                   ; kind at 1, metadata at 3
%Metadata = type {i64, {i64, ptr, i32, i32}, i32, i64}   ; version, traits, the state's type
%NewError = type {i64, ptr, ptr, i32}                    ; message, code
%State = type {i64, ptr, ptr, i32, ptr, ptr}             ; context, stage, type, state

%Entry = type {i64, i64, ptr, ptr}                       ; key, users, function, constants
%Job = type {ptr, ptr, ptr, i64, i64}                    ; frame, plan, entry, next block, status

@table = global [16384 x %Entry] zeroinitializer
@state_type = global i64 0
@state_info = global {i64, ptr, ptr} {i64 24, ptr null, ptr @release}
@interrupted = global i8 0
@never = constant i8 0

@unknown = constant [57 x i8] c"This process has not compiled the kernel of this program\00"
@no_memory = constant [36 x i8] c"Out of memory in a kernel of dfekf.\00"
@stopped = constant [28 x i8] c"The kernel was interrupted.\00"

declare ptr @c.malloc(i64)
declare void @c.free(ptr)
declare i32 @c.madvise(ptr, i64, i32)
declare i32 @c.pthread_create(ptr, ptr, ptr, ptr)
declare i32 @c.pthread_join(i64, ptr)
declare void @c.PyErr_SetInterrupt()

define void @on_interrupt(i32 %signal) {
  store volatile i8 1, ptr @interrupted
  call void @c.PyErr_SetInterrupt()
  ret void
}

; XLA calls this when it drops an executable, once none of its calls is running.
define void @release(ptr %entry) {
  %users = getelementptr %Entry, ptr %entry, i64 0, i32 1
  %before = atomicrmw sub ptr %users, i64 1 seq_cst
  ret void
}

define internal i64 @at(ptr %array, i64 %position) {
  %place = getelementptr i64, ptr %array, i64 %position
  %value = load i64, ptr %place
  ret i64 %value
}

; Calls the function at this offset in XLA's table of them.
define internal ptr @ask(ptr %frame, i64 %offset, ptr %arguments) {
  %api.at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api.at
  %function.at = getelementptr i8, ptr %api, i64 %offset
  %function = load ptr, ptr %function.at
  %error = call ptr %function(ptr %arguments)
  ret ptr %error
}

define internal ptr @fail(ptr %frame, ptr %message, i32 %code) {
  %arguments = alloca %NewError
  %with.message = insertvalue %NewError {i64 28, ptr null, ptr null, i32 0}, ptr %message, 2
  %with.code = insertvalue %NewError %with.message, i32 %code, 3
  store %NewError %with.code, ptr %arguments
  %error = call ptr @ask(ptr %frame, i64 48, ptr %arguments)
  ret ptr %error
}

; Sets or gets the executable's state, which is its kernel's entry.
define internal ptr @state(ptr %frame, i64 %offset, ptr %entry.at) {
  %arguments = alloca %State
  %context.at = getelementptr %Frame, ptr %frame, i64 0, i32 3
  %context = load ptr, ptr %context.at
  %given = load ptr, ptr %entry.at
  %with.context = insertvalue %State
      {i64 48, ptr null, ptr null, i32 0, ptr @state_type, ptr null}, ptr %context, 2
  %with.entry = insertvalue %State %with.context, ptr %given, 5
  store %State %with.entry, ptr %arguments
  %error = call ptr @ask(ptr %frame, i64 %offset, ptr %arguments)
  %found.at = getelementptr %State, ptr %arguments, i64 0, i32 5
  %found = load ptr, ptr %found.at
  store ptr %found, ptr %entry.at
  ret ptr %error
}

define ptr @handle(ptr %frame) {
  %extension.at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is.plain = icmp eq ptr %extension, null
  br i1 %is.plain, label %call, label %extended
extended:
  %kind.at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %kind = load i32, ptr %kind.at
  %is.query = icmp eq i32 %kind, 1
  br i1 %is.query, label %describe, label %call
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  store {i64, ptr, i32, i32} {i64 24, ptr null, i32 0, i32 3}, ptr %version.at
  %traits.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 2
  store i32 0, ptr %traits.at
  %type = load i64, ptr @state_type
  %type.at = getelementptr %Metadata, ptr %metadata, i64 0, i32 3
  store i64 %type, ptr %type.at
  ret ptr null
call:
  %values.at = getelementptr %Frame, ptr %frame, i64 0, i32 7, i32 5
  %values = load ptr, ptr %values.at
  %array = load ptr, ptr %values
  %plan.at = getelementptr %Array, ptr %array, i64 0, i32 2
  %plan = load ptr, ptr %plan.at
  %stage.at = getelementptr %Frame, ptr %frame, i64 0, i32 4
  %stage = load i32, ptr %stage.at
  %is.new = icmp eq i32 %stage, 0
  %step = select i1 %is.new, ptr @instantiate, ptr @execute
  %error = call ptr %step(ptr %frame, ptr %plan)
  ret ptr %error
}

; Finds the kernel by its key, and counts the executable among its users.
define internal ptr @instantiate(ptr %frame, ptr %plan) {
start:
  %entry.at = alloca ptr
  %wanted = load i64, ptr %plan
  br label %search
search:
  %i = phi i64 [0, %start], [%i.next, %onward]
  %entry = getelementptr %Entry, ptr @table, i64 %i
  %key = load volatile i64, ptr %entry
  %is.it = icmp eq i64 %key, %wanted
  br i1 %is.it, label %found, label %onward
onward:
  %i.next = add i64 %i, 1
  %more = icmp ult i64 %i.next, 16384
  br i1 %more, label %search, label %missing
missing:
  %not.found = call ptr @fail(ptr %frame, ptr @unknown, i32 5)
  ret ptr %not.found
found:
  %users = getelementptr %Entry, ptr %entry, i64 0, i32 1
  %before = atomicrmw add ptr %users, i64 1 seq_cst
  store ptr %entry, ptr %entry.at
  %error = call ptr @state(ptr %frame, i64 104, ptr %entry.at)
  ret ptr %error
}

define internal ptr @execute(ptr %frame, ptr %plan) {
  %job = alloca %Job
  %with.frame = insertvalue %Job zeroinitializer, ptr %frame, 0
  %with.plan = insertvalue %Job %with.frame, ptr %plan, 1
  store %Job %with.plan, ptr %job
  %entry.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %error = call ptr @state(ptr %frame, i64 112, ptr %entry.at)
  %is.found = icmp eq ptr %error, null
  br i1 %is.found, label %run, label %lost
lost:
  ret ptr %error
run:
  %large.from = call i64 @at(ptr %plan, i64 8)
  %large = getelementptr i64, ptr %plan, i64 %large.from
  call void @ask_for_huge_pages(ptr %frame, ptr %large)
  %threads = call i64 @at(ptr %plan, i64 2)
  call void @share(ptr %job, i64 %threads)
  %status.at = getelementptr %Job, ptr %job, i64 0, i32 4
  %status = load i64, ptr %status.at
  %text = inttoptr i64 %status to ptr
  switch i64 %status, label %raised [i64 0, label %done  i64 1, label %failed  i64 8, label %failed]
done:
  ret ptr null
raised:  ; XLA's code for INTERNAL, with a callback's own message
  %exception = call ptr @fail(ptr %frame, ptr %text, i32 13)
  ret ptr %exception
failed:  ; the status is XLA's code: 1 for CANCELLED, 8 for RESOURCE_EXHAUSTED
  %code = trunc i64 %status to i32
  %was.stopped = icmp eq i32 %code, 1
  %message = select i1 %was.stopped, ptr @stopped, ptr @no_memory
  %failure = call ptr @fail(ptr %frame, ptr %message, i32 %code)
  ret ptr %failure
}

; For each pair of a size in bytes and a result's position, up to a size of zero.
define internal void @ask_for_huge_pages(ptr %frame, ptr %pairs) {
  %bytes = load i64, ptr %pairs
  %is.end = icmp eq i64 %bytes, 0
  br i1 %is.end, label %end, label %one
end:
  ret void
one:
  %position = call i64 @at(ptr %pairs, i64 1)
  %list.at = getelementptr %Frame, ptr %frame, i64 0, i32 6, i32 4
  %list = load ptr, ptr %list.at
  %buffer.at = getelementptr ptr, ptr %list, i64 %position
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data.at
  %address = ptrtoint ptr %data to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, 2097151
  %first = getelementptr i8, ptr %data, i64 %gap
  %length = sub i64 %bytes, %gap
  %refusal = call i32 @c.madvise(ptr %first, i64 %length, i32 14)  ; Linux's MADV_HUGEPAGE
  %rest = getelementptr i64, ptr %pairs, i64 2
  call void @ask_for_huge_pages(ptr %frame, ptr %rest)
  ret void
}

; Works on the job in this many threads, or in as many as the system grants.
define internal void @share(ptr %job, i64 %threads) {
  %thread.at = alloca i64
  %is.last = icmp ule i64 %threads, 1
  br i1 %is.last, label %alone, label %spawn
spawn:
  %refusal = call i32 @c.pthread_create(ptr %thread.at, ptr null, ptr @work, ptr %job)
  %is.granted = icmp eq i32 %refusal, 0
  br i1 %is.granted, label %together, label %alone
together:
  %rest = sub i64 %threads, 1
  call void @share(ptr %job, i64 %rest)
  %thread = load i64, ptr %thread.at
  %joined = call i32 @c.pthread_join(i64 %thread, ptr null)
  ret void
alone:
  %nothing = call ptr @work(ptr %job)
  ret void
}

; Takes one block after another until none is left, with an arena of its own.
define internal ptr @work(ptr %job.at) {
start:
  %frame = load ptr, ptr %job.at
  %plan.at = getelementptr %Job, ptr %job.at, i64 0, i32 1
  %plan = load ptr, ptr %plan.at
  %entry.at = getelementptr %Job, ptr %job.at, i64 0, i32 2
  %entry.address = load ptr, ptr %entry.at
  %kernel.at = getelementptr %Entry, ptr %entry.address, i64 0, i32 2
  %kernel = load ptr, ptr %kernel.at
  %constants.at = getelementptr %Entry, ptr %entry.address, i64 0, i32 3
  %constants = load ptr, ptr %constants.at
  %next.at = getelementptr %Job, ptr %job.at, i64 0, i32 3
  %status.at = getelementptr %Job, ptr %job.at, i64 0, i32 4
  %interruptible = call i64 @at(ptr %plan, i64 1)
  %listens = trunc i64 %interruptible to i1
  %stop = select i1 %listens, ptr @interrupted, ptr @never
  %blocks = call i64 @at(ptr %plan, i64 3)
  %arena.bytes = call i64 @at(ptr %plan, i64 4)
  %sizes.from = call i64 @at(ptr %plan, i64 5)
  %sizes = getelementptr i64, ptr %plan, i64 %sizes.from
  %offsets.from = call i64 @at(ptr %plan, i64 6)
  %offsets = getelementptr i64, ptr %plan, i64 %offsets.from
  %arguments = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %count.arguments = call i64 @at(ptr %arguments, i64 2)
  %count.results = call i64 @at(ptr %results, i64 2)
  %count = add i64 %count.arguments, %count.results
  %buffers = alloca ptr, i64 %count
  %bytes = add i64 %arena.bytes, 64
  %memory = call ptr @c.malloc(i64 %bytes)
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, 63
  %arena = getelementptr i8, ptr %memory, i64 %gap
  %is.refused = icmp eq ptr %memory, null
  br i1 %is.refused, label %failed, label %take
take:
  %block = atomicrmw add ptr %next.at, i64 1 seq_cst
  %is.left = icmp ult i64 %block, %blocks
  br i1 %is.left, label %run, label %done
run:
  call void @locate(ptr %buffers, ptr %arguments, i64 0, ptr %plan, i64 %block)
  call void @locate(ptr %buffers, ptr %results, i64 %count.arguments, ptr %plan, i64 %block)
  %outcome = call i64 %kernel(ptr %buffers, ptr %arena, ptr %constants, ptr %sizes, ptr %offsets, ptr %stop)
  switch i64 %outcome, label %failed [i64 0, label %take]
failed:
  %status = phi i64 [8, %start], [%outcome, %run]
  store atomic i64 %status, ptr %status.at seq_cst, align 8
  store atomic i64 %blocks, ptr %next.at seq_cst, align 8
  br label %done
done:
  call void @c.free(ptr %memory)
  ret ptr null
}

; Stores, from position `first` on, where a block's part of each of these buffers begins.
define internal void @locate(ptr %buffers, ptr %items, i64 %first, ptr %plan, i64 %block) {
start:
  %count = call i64 @at(ptr %items, i64 2)
  %list.at = getelementptr %Items, ptr %items, i64 0, i32 4
  %list = load ptr, ptr %list.at
  %rank = call i64 @at(ptr %plan, i64 7)
  %grid = getelementptr i64, ptr %plan, i64 9
  br label %test
test:
  %i = phi i64 [0, %start], [%i.next, %one]
  %more = icmp ult i64 %i, %count
  br i1 %more, label %one, label %done
one:
  %buffer.at = getelementptr ptr, ptr %list, i64 %i
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data.at
  %position = add i64 %first, %i
  %row = add i64 %position, 1
  %strides.from = mul i64 %row, %rank
  %strides = getelementptr i64, ptr %grid, i64 %strides.from
  %offset = call i64 @offset(ptr %grid, ptr %strides, i64 %rank, i64 %block)
  %part = getelementptr i8, ptr %data, i64 %offset
  %part.at = getelementptr ptr, ptr %buffers, i64 %position
  store ptr %part, ptr %part.at
  %i.next = add i64 %i, 1
  br label %test
done:
  ret void
}

; The sum over the grid's axes of the block's coordinate times the stride.
define internal i64 @offset(ptr %grid, ptr %strides, i64 %rank, i64 %block) {
  %is.point = icmp eq i64 %rank, 0
  br i1 %is.point, label %point, label %last
point:
  ret i64 0
last:
  %axis = sub i64 %rank, 1
  %size = call i64 @at(ptr %grid, i64 %axis)
  %stride = call i64 @at(ptr %strides, i64 %axis)
  %coordinate = urem i64 %block, %size
  %outer = udiv i64 %block, %size
  %before = call i64 @offset(ptr %grid, ptr %strides, i64 %axis, i64 %outer)
  %within = mul i64 %coordinate, %stride
  %sum = add i64 %before, %within
  ret i64 %sum
}
