import {IncomingMessage} from 'node:http';
import {ComparedResponse, responseDifferences} from './differences';
import {Verification} from './verification';

/** The requests that the edge could have answered, and has handed on to verify. */
export const edgeVerifications = new WeakMap<
  IncomingMessage,
  EdgeVerification
>();

/** Compares what the edge would have sent with what middleware and the method send. */
export class EdgeVerification {
  /** Where the method's own response differs from the entry. */
  private methodPaths?: string[];
  private isCompared = false;

  constructor(
    readonly verification: Verification,
    private readonly cached: ComparedResponse,
  ) {}

  /** Hears how the method's response differs. That response waits for the promise. */
  note(paths: string[]): Promise<void> | undefined {
    this.methodPaths = paths;
    // Wait for invalidations now: the response is already leaving when the edge compares it.
    return paths.length > 0 ? this.verification.catchUp() : undefined;
  }

  differencesFrom(sent: Partial<ComparedResponse>): string[] {
    return responseDifferences(this.cached, {...this.cached, ...sent});
  }

  compare(sent: ComparedResponse): void {
    this.isCompared = true;
    void this.verification.conclude(this.differencesFrom(sent));
  }

  /**
   * Ends with the response, and gives whether there was one to compare. There is none
   * if a guard has refused the request, which says nothing of the entry.
   */
  end(): boolean {
    if (this.methodPaths) void this.verification.conclude(this.methodPaths);
    return this.isCompared;
  }
}
