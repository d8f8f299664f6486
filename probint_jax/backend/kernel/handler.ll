; The one handler through which XLA calls every CPU kernel. The offsets into XLA's structures are
; those of version 0.3 of its `c_api.h`.
;
; The first operand of a call is a header, and the second an object file. So a compiled program
; holds all that it needs, also in another process.

%Header = type { i64, i64, i64, i64, i64 }  ; key, bytes of code, bytes of scratch, members, chunk
%Slot = type { i64, i64, ptr }              ; key, users, entry
; references, next member, members done, status, entry, scratch, members, chunk, buffers
%Job = type { i64, i64, i64, i64, ptr, i64, i64, i64, [0 x ptr] }

@probint_slots = external global [128 x %Slot]
@stopped = private constant [45 x i8] c"The solver was stopped, or ran out of memory\00"

declare i32 @probint_load(ptr, ptr)
declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @sched_yield()

define internal ptr @field(ptr %base, i64 %offset) alwaysinline {
  %place = getelementptr i8, ptr %base, i64 %offset
  %found = load ptr, ptr %place
  ret ptr %found
}

define internal i64 @number(ptr %base, i64 %index) alwaysinline {
  %place = getelementptr i64, ptr %base, i64 %index
  %found = load i64, ptr %place
  ret i64 %found
}

define internal ptr @data(ptr %buffers, i64 %index) alwaysinline {
  %offset = mul i64 %index, 8
  %buffer = call ptr @field(ptr %buffers, i64 %offset)
  %found = call ptr @field(ptr %buffer, i64 24)
  ret ptr %found
}

; Calls XLA's function at this offset. Its arguments are their size, no extension, and these.
define internal ptr @xla(ptr %frame, i64 %offset, i64 %size, ptr %first, ptr %second, ptr %third) {
  %a = insertvalue { i64, ptr, ptr, ptr, ptr } zeroinitializer, i64 %size, 0
  %b = insertvalue { i64, ptr, ptr, ptr, ptr } %a, ptr %first, 2
  %c = insertvalue { i64, ptr, ptr, ptr, ptr } %b, ptr %second, 3
  %d = insertvalue { i64, ptr, ptr, ptr, ptr } %c, ptr %third, 4
  %arguments = alloca { i64, ptr, ptr, ptr, ptr }
  store { i64, ptr, ptr, ptr, ptr } %d, ptr %arguments
  %api = call ptr @field(ptr %frame, i64 16)
  %function = call ptr @field(ptr %api, i64 %offset)
  %error = call ptr %function(ptr %arguments)
  ret ptr %error
}

; Whether XLA has returned no error. One that it has is dropped.
define internal i1 @succeeded(ptr %frame, ptr %error) {
  %is_none = icmp eq ptr %error, null
  br i1 %is_none, label %end, label %drop
drop:
  call ptr @xla(ptr %frame, i64 64, i64 24, ptr %error, ptr null, ptr null)
  br label %end
end:
  ret i1 %is_none
}

; The kernel's slot, with one more user, which keeps its code in memory. Null if it cannot load.
define internal ptr @acquire(ptr %header, ptr %code) {
entry:
  %key = load i64, ptr %header
  br label %look
look:
  %index = phi i64 [0, %entry], [%following, %next], [0, %missing]
  %slot = getelementptr %Slot, ptr @probint_slots, i64 %index
  %seen = load atomic i64, ptr %slot monotonic, align 8
  %is_seen = icmp eq i64 %seen, %key
  br i1 %is_seen, label %claim, label %next
claim:
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 1
  atomicrmw add ptr %users, i64 1 seq_cst
  %still = load atomic i64, ptr %slot seq_cst, align 8
  %is_still = icmp eq i64 %still, %key
  br i1 %is_still, label %found, label %lost
found:
  ret ptr %slot
lost:
  atomicrmw sub ptr %users, i64 1 seq_cst
  br label %next
next:
  %following = add i64 %index, 1
  %has_more = icmp ult i64 %following, 128
  br i1 %has_more, label %look, label %missing
missing:
  %status = call i32 @probint_load(ptr %header, ptr %code)
  %is_loaded = icmp eq i32 %status, 1
  br i1 %is_loaded, label %look, label %failed
failed:
  ret ptr null
}

; Empties a slot and returns 1, unless it has a user.
define i32 @vacate(ptr %slot) {
  %key = atomicrmw xchg ptr %slot, i64 0 seq_cst
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 1
  %count = load atomic i64, ptr %users seq_cst, align 8
  %is_idle = icmp eq i64 %count, 0
  %kept = select i1 %is_idle, i64 0, i64 %key
  store atomic i64 %kept, ptr %slot seq_cst, align 8
  %found = zext i1 %is_idle to i32
  ret i32 %found
}

define void @occupy(ptr %slot, i64 %key, ptr %entry) {
  %place = getelementptr %Slot, ptr %slot, i64 0, i32 2
  store ptr %entry, ptr %place
  store atomic i64 %key, ptr %slot seq_cst, align 8
  ret void
}

; Takes chunks of members until none is left. A thread that comes late touches only the job.
define internal void @work(ptr %job) {
entry:
  %next = getelementptr %Job, ptr %job, i64 0, i32 1
  %done = getelementptr %Job, ptr %job, i64 0, i32 2
  %status = getelementptr %Job, ptr %job, i64 0, i32 3
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 8
  %kernel = call ptr @field(ptr %job, i64 32)
  %bytes = call i64 @number(ptr %job, i64 5)
  %members = call i64 @number(ptr %job, i64 6)
  %chunk = call i64 @number(ptr %job, i64 7)
  %memory = call ptr @malloc(i64 %bytes)
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, 63
  %scratch = getelementptr i8, ptr %memory, i64 %gap
  %has_memory = icmp ne ptr %memory, null
  br label %claim
claim:
  %first = atomicrmw add ptr %next, i64 %chunk seq_cst
  %is_left = icmp slt i64 %first, %members
  br i1 %is_left, label %check, label %end
check:
  br i1 %has_memory, label %run, label %note
run:
  %reach = add i64 %first, %chunk
  %is_short = icmp slt i64 %reach, %members
  %stop = select i1 %is_short, i64 %reach, i64 %members
  %returned = call i32 %kernel(ptr %buffers, ptr %scratch, i64 %first, i64 %stop, ptr null, i64 0)
  %wide = zext i32 %returned to i64
  br label %note
note:
  %outcome = phi i64 [1, %check], [%wide, %run]
  atomicrmw or ptr %status, i64 %outcome seq_cst
  atomicrmw add ptr %done, i64 %chunk seq_cst
  br label %claim
end:
  call void @free(ptr %memory)
  ret void
}

define internal void @release(ptr %job) {
  %before = atomicrmw sub ptr %job, i64 1 seq_cst
  %is_last = icmp eq i64 %before, 1
  %unused = select i1 %is_last, ptr %job, ptr null
  call void @free(ptr %unused)
  ret void
}

define internal void @help(ptr %job) {
  call void @work(ptr %job)
  call void @release(ptr %job)
  ret void
}

; Asks threads of XLA's pool to help, as long as there is a chunk for each. The other callers of
; this kernel have cores of their own, and a helper would only take turns with them.
define internal void @recruit(ptr %frame, ptr %job, i64 %members, i64 %chunk, i64 %others) {
entry:
  %threads = alloca i64
  %context = call ptr @field(ptr %frame, i64 24)
  %has_chunks = icmp slt i64 %chunk, %members
  br i1 %has_chunks, label %count, label %end
count:
  %error = call ptr @xla(ptr %frame, i64 144, i64 32, ptr %context, ptr %threads, ptr null)
  %has_pool = call i1 @succeeded(ptr %frame, ptr %error)
  br i1 %has_pool, label %test, label %end
test:
  %busy = phi i64 [1, %count], [%more, %ask]
  %size = load i64, ptr %threads
  %taken = mul i64 %busy, %chunk
  %all_busy = add i64 %busy, %others
  %has_thread = icmp slt i64 %all_busy, %size
  %has_chunk = icmp slt i64 %taken, %members
  %goes_on = and i1 %has_thread, %has_chunk
  br i1 %goes_on, label %ask, label %end
ask:
  %more = add i64 %busy, 1
  atomicrmw add ptr %job, i64 1 seq_cst
  %refusal = call ptr @xla(ptr %frame, i64 136, i64 40, ptr %context, ptr @help, ptr %job)
  %is_asked = call i1 @succeeded(ptr %frame, ptr %refusal)
  br i1 %is_asked, label %test, label %refused
refused:
  call void @release(ptr %job)
  br label %end
end:
  ret void
}

; The job for a call, with the data of all buffers after the header and the code.
define internal ptr @job_of(ptr %frame, ptr %header, ptr %kernel) {
entry:
  %operands = call i64 @number(ptr %frame, i64 7)
  %results = call i64 @number(ptr %frame, i64 12)
  %of_operands = call ptr @field(ptr %frame, i64 72)
  %of_results = call ptr @field(ptr %frame, i64 112)
  %count = add i64 %operands, %results
  %end = getelementptr %Job, ptr null, i64 0, i32 8, i64 %count
  %bytes = ptrtoint ptr %end to i64
  %job = call ptr @malloc(i64 %bytes)
  %has_memory = icmp ne ptr %job, null
  br i1 %has_memory, label %fill, label %done
fill:
  store [4 x i64] [i64 1, i64 0, i64 0, i64 0], ptr %job
  %entry_place = getelementptr %Job, ptr %job, i64 0, i32 4
  store ptr %kernel, ptr %entry_place
  %given = getelementptr %Header, ptr %header, i64 0, i32 2
  %sizes = load [3 x i64], ptr %given
  %sizes_place = getelementptr %Job, ptr %job, i64 0, i32 5
  store [3 x i64] %sizes, ptr %sizes_place
  br label %copy
copy:
  %index = phi i64 [2, %fill], [%following, %copy]
  %is_operand = icmp slt i64 %index, %operands
  %list = select i1 %is_operand, ptr %of_operands, ptr %of_results
  %skipped = select i1 %is_operand, i64 0, i64 %operands
  %position = sub i64 %index, %skipped
  %pointer = call ptr @data(ptr %list, i64 %position)
  %own = sub i64 %index, 2
  %place = getelementptr %Job, ptr %job, i64 0, i32 8, i64 %own
  store ptr %pointer, ptr %place
  %following = add i64 %index, 1
  %has_more = icmp slt i64 %following, %count
  br i1 %has_more, label %copy, label %done
done:
  ret ptr %job
}

; Runs a kernel on all members, and returns whether all went well.
define internal i1 @execute(ptr %frame, ptr %header, ptr %kernel, i64 %others) {
entry:
  %job = call ptr @job_of(ptr %frame, ptr %header, ptr %kernel)
  %has_memory = icmp ne ptr %job, null
  br i1 %has_memory, label %run, label %failed
run:
  %members = call i64 @number(ptr %header, i64 3)
  %chunk = call i64 @number(ptr %header, i64 4)
  %done = getelementptr %Job, ptr %job, i64 0, i32 2
  call void @recruit(ptr %frame, ptr %job, i64 %members, i64 %chunk, i64 %others)
  call void @work(ptr %job)
  br label %test
test:
  %count = load atomic i64, ptr %done seq_cst, align 8
  %is_open = icmp slt i64 %count, %members
  br i1 %is_open, label %wait, label %end
wait:
  call i32 @sched_yield()
  br label %test
end:
  %status = call i64 @number(ptr %job, i64 3)
  call void @release(ptr %job)
  %is_well = icmp eq i64 %status, 0
  ret i1 %is_well
failed:
  ret i1 false
}

define ptr @handler(ptr %frame) {
entry:
  %extension = call ptr @field(ptr %frame, i64 8)
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %find, label %extended
extended:
  %type_place = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type_place
  %is_query = icmp eq i32 %type, 1
  br i1 %is_query, label %query, label %find
query:  ; XLA asks for the version of the interface, and for traits, of which there are none.
  %metadata = call ptr @field(ptr %extension, i64 24)
  %version = getelementptr i8, ptr %metadata, i64 8
  store <{ i64, ptr, i32, i32, i32 }> <{ i64 24, ptr null, i32 0, i32 3, i32 0 }>, ptr %version
  ret ptr null
find:
  %operands = call ptr @field(ptr %frame, i64 72)
  %header = call ptr @data(ptr %operands, i64 0)
  %code = call ptr @data(ptr %operands, i64 1)
  %slot = call ptr @acquire(ptr %header, ptr %code)
  %is_loaded = icmp ne ptr %slot, null
  br i1 %is_loaded, label %run, label %failed
run:
  %kernel = call ptr @field(ptr %slot, i64 16)
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 1
  %callers = load atomic i64, ptr %users monotonic, align 8
  %others = sub i64 %callers, 1
  %is_well = call i1 @execute(ptr %frame, ptr %header, ptr %kernel, i64 %others)
  atomicrmw sub ptr %users, i64 1 seq_cst
  br i1 %is_well, label %end, label %failed
end:
  ret ptr null
failed:
  %error = call ptr @xla(ptr %frame, i64 48, i64 28, ptr @stopped, ptr inttoptr (i64 10 to ptr), ptr null)
  ret ptr %error
}
